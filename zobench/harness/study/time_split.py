"""How `zobench compare` divides its time: how long a run is, and which tasks it starts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from zobench.budgets import duration
from zobench.errors import UsageError
from zobench.harness.grid import Grid
from zobench.harness.study.proposals import trials_in_a_round
from zobench.results import wording
from zobench.results.analysis import speedup
from zobench.suites.keys import Suite
from zobench.training.spec import RunSpec

FIRST_SEEDS = 5
"""What each task gets before the next is started."""
PLANNED_SEEDS = 10
"""Runs are shortened to leave time for this many, but not below the suite's shortest."""
_LEAST_STEPS = 20


@dataclass(frozen=True)
class Seconds:
    """A time that grows with the length of the runs."""

    fixed: float = 0.0
    training: float = 0.0

    def at(self, length: float) -> float:
        """``length`` is a share of the suite's."""
        return self.fixed + length * self.training

    def longest(self, available: float) -> float:
        return (available - self.fixed) / self.training if self.training else math.inf

    def __add__(self, other: "Seconds") -> "Seconds":
        return Seconds(self.fixed + other.fixed, self.training + other.training)

    def __mul__(self, times: float) -> "Seconds":
        return Seconds(self.fixed * times, self.training * times)


@dataclass(frozen=True)
class TaskTime:
    tuning: Seconds
    """The first trials, the confirmations and the scouts."""
    further_round: Seconds
    seed: Seconds
    """Every method once, and the baseline at each length of its ruler."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        trials: Sequence[RunSpec],
        scouts: Sequence[RunSpec],
        seed: Sequence[RunSpec],
    ) -> "TaskTime":
        suite = grid.resolved.suite
        trial = _seconds(grid, trials) * (1 / suite.trials)
        confirmations = min(suite.confirmations, suite.trials) / len(suite.tuning_seeds)
        further = trials_in_a_round(suite) * (suite.tuning_rounds > 0)
        tuning = trial * (suite.trials + confirmations) + _seconds(grid, scouts)
        return cls(tuning, trial * further, _seconds(grid, seed))

    def with_seeds(self, seeds: int) -> Seconds:
        return self.tuning + self.seed * seeds


def fits(grid: Grid, times: Mapping[str, TaskTime], length: float | None) -> bool:
    """Whether all tasks get their planned seeds, at this length or the shortest one."""
    suite = grid.resolved.suite
    if length is None:
        length = 1.0 if "limit" in grid.resolved.changes else _meaningful(suite)
    whole = _sum(time.with_seeds(PLANNED_SEEDS) for time in times.values())
    return whole.at(length) <= grid.seconds_left()


def _meaningful(suite: Suite) -> float:
    return min((suite.shortest_steps or _LEAST_STEPS) / suite.steps, 1.0)


def choose_length(
    grid: Grid, times: Mapping[str, TaskTime], available: float, within: float
) -> float:
    """The longest run that fits, as a share of the suite's."""
    suite, given = grid.resolved.suite, "limit" in grid.resolved.changes
    least = min(_LEAST_STEPS / suite.steps, 1.0)
    meaningful = _meaningful(suite)
    whole = _sum(time.with_seeds(PLANNED_SEEDS) + time.further_round for time in times.values())
    length = 1.0 if given else max(_rounded_down(whole.longest(available), suite.steps), meaningful)
    cheapest = min(times.values(), key=lambda time: time.with_seeds(FIRST_SEEDS).at(length))
    minimum = cheapest.with_seeds(speedup.LEAST_SEEDS)
    if minimum.at(length) > available and not given:
        fitting = cheapest.with_seeds(FIRST_SEEDS).longest(available)
        length = max(_rounded_down(fitting, suite.steps), least)
    if (needed := minimum.at(length)) <= available:
        return length

    options = [f"--within {_as_flag(1.1 * (within + needed - available))}"]
    if given and minimum.longest(available) >= least / 10:
        options.append(f"a --limit {minimum.longest(available):.0%} as long")
    if (fitting := int(len(grid.inputs.methods) * available / needed)) >= 2:
        options.append(f"about {fitting} of the {len(grid.inputs.methods)} --methods")
    runs = "at this --limit" if given else f"in runs of only {min(_LEAST_STEPS, suite.steps)} steps"
    raise UsageError(
        f"{duration(within)} is too short: tuning and {speedup.LEAST_SEEDS} seeds take about "
        f"{duration(needed)} for one task {runs}, and {duration(max(available, 0))} is left for "
        "them. This would fit: "
        f"{wording.some(options, separator=', or ')}. "
        "Fewer trials or evaluations (--trials 4, --set evaluations=3) also save time."
    )


def in_turn(seconds: Mapping[str, float], available: float) -> list[list[str]]:
    """All tasks together if they fit. Otherwise one at a time, the quickest first."""
    if sum(seconds.values()) <= available:
        return [list(seconds)]
    return [[task] for task in sorted(seconds, key=seconds.__getitem__)]


def _rounded_down(length: float, steps: int) -> float:
    """To two digits of steps, and at most the whole."""
    if length >= 1 or length * steps < 1:
        return float(length >= 1)
    unit = 10 ** max(math.floor(math.log10(length * steps)) - 1, 0)
    return length * steps // unit * unit / steps


def _sum(times: Iterable[Seconds]) -> Seconds:
    return sum(times, Seconds())


def _seconds(grid: Grid, runs: Sequence[RunSpec]) -> Seconds:
    runs = [replace(run, lengthens=None) for run in runs]
    halved = [replace(run, info=replace(run.info, limit=run.info.limit / 2)) for run in runs]
    whole, half = (grid.estimated_seconds(each) for each in (runs, halved))
    return Seconds(2 * half - whole, 2 * (whole - half))


def _as_flag(seconds: float) -> str:
    return f"{math.ceil(seconds / 3600)}h" if seconds > 7200 else f"{math.ceil(seconds / 60)}m"

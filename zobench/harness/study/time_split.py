"""How `zobench compare` divides its time: how long a run is, and what tuning may take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from zobench.budgets import duration
from zobench.errors import UsageError
from zobench.harness.grid import Grid
from zobench.harness.study.proposals import trials_in_a_round
from zobench.results import wording
from zobench.training.run_spec import RunSpec

LEAST_SEEDS = 5
PLANNED_SEEDS = 10
"""Runs are shortened to leave time for this many. Decided methods leave more to the others."""
_LEAST_STEPS = 20


@dataclass(frozen=True)
class Seconds:
    """A time that grows with the length of the runs."""

    fixed: float
    training: float

    def at(self, length: float) -> float:
        """``length`` is a share of the suite's."""
        return self.fixed + length * self.training


@dataclass(frozen=True)
class StudyCost:
    tuning: Seconds
    """With one further round of trials, and the confirmations."""
    seed: Seconds
    """Every method on every task, once."""

    @classmethod
    def of(cls, grid: Grid, trials: Sequence[RunSpec], one_seed: Sequence[RunSpec]) -> "StudyCost":
        suite = grid.resolved.suite
        one_round = trials_in_a_round(suite) * (suite.tuning_rounds > 0)
        later = one_round + suite.confirmations / len(suite.tuning_seeds)
        return cls(_seconds(grid, trials, 1 + later / suite.trials), _seconds(grid, one_seed, 1))

    def total(self, seeds: int) -> Seconds:
        return Seconds(
            self.tuning.fixed + seeds * self.seed.fixed,
            self.tuning.training + seeds * self.seed.training,
        )

    def longest(self, seeds: int, available: float) -> float:
        total = self.total(seeds)
        return (available - total.fixed) / total.training if total.training else math.inf


def choose_length(grid: Grid, cost: StudyCost, available: float, within: float) -> float:
    """The longest run that fits, as a share of the suite's."""
    suite, given = grid.resolved.suite, "limit" in grid.resolved.changes
    shortest = min(_LEAST_STEPS / suite.steps, 1.0)
    length = 1.0 if given else min(max(cost.longest(PLANNED_SEEDS, available), shortest), 1.0)
    if (needed := cost.total(LEAST_SEEDS).at(length)) <= available:
        return length

    options = [f"--within {_as_flag(1.1 * (within + needed - available))}"]
    if given and cost.longest(LEAST_SEEDS, available) >= shortest / 10:
        options.append(f"a --limit {cost.longest(LEAST_SEEDS, available):.0%} as long")
    for noun, names in (("tasks", suite.tasks), ("methods", grid.inputs.methods)):
        if (fitting := int(len(names) * available / needed)) >= 1 + (noun == "methods"):
            options.append(f"about {fitting} of the {len(names)} --{noun}")
    runs = "at this --limit" if given else f"in runs of only {min(_LEAST_STEPS, suite.steps)} steps"
    raise UsageError(
        f"{duration(within)} is too short: tuning and {LEAST_SEEDS} seeds take about "
        f"{duration(needed)} {runs}. This would fit: {wording.some(options, separator=', or ')}. "
        "Fewer trials or evaluations (--trials 4, --set evaluations=3) also save time."
    )


def _seconds(grid: Grid, runs: Sequence[RunSpec], times: float) -> Seconds:
    halved = [replace(run, info=replace(run.info, limit=run.info.limit / 2)) for run in runs]
    whole, half = (times * grid.estimated_seconds(each) for each in (runs, halved))
    return Seconds(2 * half - whole, 2 * (whole - half))


def _as_flag(seconds: float) -> str:
    return f"{math.ceil(seconds / 3600)}h" if seconds > 7200 else f"{math.ceil(seconds / 60)}m"

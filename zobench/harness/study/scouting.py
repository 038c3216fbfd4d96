"""Finding a method's rate for one length: a ladder of rates on a few seeds, and its vertex."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean

from zobench.harness.grid import Grid
from zobench.harness.study.proposals import Setting, at_rung
from zobench.harness.study.tuned_suite import Winner, record_of
from zobench.registry import Method
from zobench.results.measure import LOSS, OBJECTIVE, SCORE
from zobench.results.run import Run, canonical, group_by
from zobench.results.trials import Trial, is_rate, rates_of, ways_to_search
from zobench.suites.keys import Suite

Cell = tuple[str, str]
"""A method and a task."""

USUAL_RATES = 4
_MOST_RATES = 16


@dataclass
class _Ladder:
    cell: Cell
    method: Method
    start: Setting
    suite: Suite
    stride: float
    rungs: list[int] = field(default_factory=lambda: [-1, 0, 1])
    trials: dict[int, Trial] = field(default_factory=dict)

    def _at(self, rung: float) -> Setting | None:
        return at_rung(self.method, self.start, rung * self.stride, self.suite)

    def settings(self) -> dict[int, Setting]:
        found = {rung: self._at(rung) for rung in self.rungs}
        return {rung: each for rung, each in found.items() if each} or {0: self.start}

    @property
    def ranking(self) -> list[Trial]:
        return sorted(self.trials.values(), key=Trial.order)

    def open_direction(self) -> int:
        """Whether a better rate may lie below the ladder (-1) or above it (1)."""
        rates = [name for name, rate in rates_of(self.start).items() if rate]
        return next(iter(ways_to_search(self.ranking, rates).values()), 0)

    def extend(self) -> bool:
        runs = (run for trial in self.trials.values() for run in trial.runs)
        # No rate helps a method that fails, does not fit or takes no step.
        can_gain = any(r.last("step") > 0 and r.info.status in ("done", "diverged") for r in runs)
        is_whole = len(self.trials) == len(self.rungs) < _MOST_RATES
        if not (can_gain and is_whole and (way := self.open_direction())):
            return False
        self.rungs.append(max(self.rungs) + 1 if way > 0 else min(self.rungs) - 1)
        return True

    def winner(self) -> Winner:
        ranking = self.ranking
        rung = next(rung for rung, trial in self.trials.items() if trial is ranking[0])
        around = [_merit(self.trials[at]) for at in (rung - 1, rung, rung + 1) if at in self.trials]
        peak = rung + (vertex(*around) if len(around) == 3 else 0)
        is_open = len(self.trials) > 1 and self.open_direction()
        record = record_of(ranking, [name for name in self.start if is_rate(name) and is_open])
        scouts = len(ranking[0].runs) if len(self.trials) > 1 else 0
        setting = self._at(peak) or self.start
        return Winner(setting, record.model_dump() | {"scouts": scouts})


def vertex(below: float, best: float, above: float) -> float:
    """Where the parabola through three merits peaks, in rungs from the middle one."""
    bend = below - 2 * best + above
    return min(max((below - above) / (2 * bend), -0.5), 0.5) if bend < 0 else 0.0


def _merit(trial: Trial) -> float:
    """A run that broke down counts as its start."""
    is_by_score = trial.select_by == "dev_score"
    scale = OBJECTIVE if trial.runs[0].is_objective else SCORE if is_by_score else LOSS
    return fmean(run.level(scale.dev_column, scale, run) for run in trial.runs)


def scout(
    grid: Grid,
    starts: Mapping[Cell, Sequence[Setting]],
    seeds: Sequence[int],
    share: float = 1.0,
    stride: float = 1.0,
    has_time: Callable[[], bool] = lambda: True,
) -> dict[Cell, Winner] | None:
    """Each cell's best rate for any of its starts, unless all broke down. None if time ran out.

    The rates are ``stride`` rungs apart. Each step follows from the stored runs
    alone, so a repeated command retraces it.
    """
    methods, suite = {m.name: m for m in grid.inputs.methods}, grid.resolved.suite
    ladders = [
        _Ladder(c, methods[c[0]], each, suite, stride) for c, own in starts.items() for each in own
    ]
    growing = ladders
    while growing:
        by_cell = group_by(growing, lambda ladder: ladder.cell)
        settings = {
            c: [s for x in own for s in x.settings().values()] for c, own in by_cell.items()
        }
        names = ", ".join(dict.fromkeys(method for method, _ in settings))
        heading = f"Scouting the rate of {names}" + (
            f" at 1/{1 / share:g} length" if share < 1 else ""
        )
        if not grid.carry_out_with_retry(grid.plan(settings, seeds, "scout", share=share), heading):
            return None
        runs = group_by(
            (run for run in grid.runs("scout") if run.info.share == share),
            lambda run: (run.info.method, run.info.task, run.variant[0]),
        )
        for ladder in growing:
            ladder.trials = {
                rung: Trial(runs[*ladder.cell, canonical(setting)], Run.late_mean)
                for rung, setting in ladder.settings().items()
            }
        growing = [ladder for ladder in growing if has_time() and ladder.extend()]
    ladders.sort(key=lambda ladder: ladder.ranking[0].order(), reverse=True)
    return {x.cell: x.winner() for x in ladders if not math.isnan(x.ranking[0].value)}

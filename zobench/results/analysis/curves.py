"""What it costs each method's mean learning curve to reach the baseline's final result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean, median_low

import numpy as np

from zobench.budgets import BUDGETS, Cost
from zobench.results.analysis.leaderboard import Cell, Leaderboard
from zobench.results.analysis.stats import LEVEL
from zobench.results.run import Run
from zobench.results.schema import NAN

AXES = {axis: b.column for axis in Cost._fields for b in BUDGETS.values() if b.axis == axis}
_RESAMPLES = 1000
_LEAST_SEEDS = 3

Interval = tuple[float, float]


@dataclass(frozen=True)
class Reach:
    """A row's cost on each axis, and the baseline's cost divided by it. Or why there is none."""

    outcome: str
    costs: dict[str, float] = field(default_factory=dict)
    speedups: dict[str, float] = field(default_factory=dict)
    cost_intervals: dict[str, Interval] = field(default_factory=dict)
    """An upper end is infinite where the target may not be reached at all."""
    speedup_intervals: dict[str, Interval] = field(default_factory=dict)


@dataclass(frozen=True)
class CostToReach:
    """What each row needs to reach the baseline's final mean on one task."""

    column: str
    target: float = NAN
    rows: dict[str, Reach] = field(default_factory=dict)
    no_target_because: str = ""


def cost_to_reach(board: Leaderboard, task: str) -> CostToReach:
    column = board.curve_column(task)
    baseline = board.reference.cells.get(task) if board.reference else None
    name = board.reference.label if board.reference else "the baseline"
    if baseline is not None and baseline.broke_down:
        return CostToReach(column, no_target_because=f"a {name} run diverged or ran out of memory")
    finished = _evaluated(baseline) if baseline else []
    target = fmean(run.last(column) for run in finished) if finished else NAN
    if not math.isfinite(target):
        return CostToReach(column, no_target_because=f"{name} has no result")

    # One resampling of the seeds for all rows, which keeps the pairing.
    seeds = sorted({run.info.seed for run in board.runs if run.info.task == task})
    weights = dict(zip(seeds, _resampled_weights(len(seeds)), strict=True))
    sign = 1 if board.scale.is_score else -1
    reference = _MeanCurve(finished, column, sign, weights)
    targets = reference.means[:, -1]
    if reference.crossings(targets)[0] == 0:
        return CostToReach(
            column, target, no_target_because=f"{name} ended no better than it started"
        )
    # Scores level off: against MeZO's whole run, even MeZO would show a speed-up over MeZO.
    whole_run = np.full(len(targets), reference.means.shape[1] - 1)
    own = whole_run if board.is_objective else reference.crossings(targets)

    rows = {}
    for row in board.rows:
        cell = row.cells.get(task)
        if cell is None:
            rows[row.label] = Reach("missing")
        elif cell.broke_down or not (runs := _evaluated(cell)):
            rows[row.label] = Reach("/".join(cell.not_done) or "missing")
        else:
            curve = _MeanCurve(runs, column, sign, weights)
            crossings = own if cell is baseline else curve.crossings(targets)
            rows[row.label] = _reach(curve, crossings, reference, own)
    return CostToReach(column, target, rows)


class _MeanCurve:
    """The mean over seeds, evaluation by evaluation: first of the seeds, then of each resample.

    Under a wall-clock budget seeds are evaluated at the same times but at different steps, so they
    are lined up by evaluation, and a cost is the median seed's.
    """

    def __init__(
        self, runs: Sequence[Run], column: str, sign: int, weights: dict[int, np.ndarray]
    ) -> None:
        self.runs = runs
        length = max(len(run.curve["step"]) for run in runs)
        values = sign * lined_up(runs, column, length)
        counts = np.array([weights[run.info.seed] for run in runs]).T
        with np.errstate(invalid="ignore"):
            self.means = counts @ values / counts.sum(axis=1, keepdims=True)
        self.costs = {}
        for axis, name in AXES.items():
            spent = lined_up(runs, name, length)
            self.costs[axis] = np.array([*map(median_low, spent.T), math.inf])

    def crossings(self, targets: np.ndarray) -> np.ndarray:
        """The first evaluation at each target, or the one after the last."""
        slack = 1e-12 * abs(targets)  # Equal means can differ in their last bit.
        reached = self.means >= (targets - slack)[:, None]
        return np.where(reached.any(axis=1), reached.argmax(axis=1), reached.shape[1])


def lined_up(runs: Sequence[Run], column: str, length: int) -> np.ndarray:
    """Seeds by evaluations."""
    return np.array([run.curve[column][_rows_for(run, length)] for run in runs], float)


def _rows_for(run: Run, length: int) -> np.ndarray:
    """A long step can pass several evaluation points. The evaluation after it stands for all."""
    spent = run.curve[BUDGETS[run.info.budget].column]
    if len(spent) >= length:
        return np.arange(length)
    due = np.linspace(0, spent[-1], length)
    return np.searchsorted(spent, due)


def _reach(curve: _MeanCurve, at: np.ndarray, reference: _MeanCurve, own: np.ndarray) -> Reach:
    if math.isinf(curve.costs["steps"][at[0]]):
        return Reach("not reached")
    reach = Reach("reached", dict.fromkeys(AXES, NAN), dict.fromkeys(AXES, NAN))
    one_machine = len({run.info.timed_on for run in [*curve.runs, *reference.runs]}) == 1
    seeds = min(len(curve.runs), len(reference.runs))
    drawn = ~np.isnan(curve.means[:, 0] + reference.means[:, -1])
    for axis in AXES if one_machine else ("steps", "forwards"):
        # The curve crossed somewhere between an evaluation and the one before it.
        cost, before = curve.costs[axis][at], curve.costs[axis][np.maximum(at - 1, 0)]
        theirs = reference.costs[axis][own]
        reach.costs[axis] = float(cost[0])
        reach.speedups[axis] = float(theirs[0] / cost[0]) if cost[0] else NAN
        if seeds < _LEAST_SEEDS:
            continue
        reach.cost_intervals[axis] = _interval(before[drawn], cost[drawn], seeds)
        if curve.runs != reference.runs and cost[0]:
            least = reference.costs[axis][np.maximum(own - 1, 0)] / np.maximum(cost, 1e-300)
            most = np.divide(theirs, before, out=np.full(len(before), math.inf), where=before > 0)
            reach.speedup_intervals[axis] = _interval(least[drawn], most[drawn], seeds)
    return reach


def _interval(least: np.ndarray, most: np.ndarray, seeds: int) -> Interval:
    """Percentiles, widened for few seeds as Student's t widens a normal interval."""
    from scipy.special import ndtr, stdtrit

    tail = ndtr(math.sqrt(seeds / (seeds - 1)) * stdtrit(seeds - 1, (1 - LEVEL) / 2))
    low = np.quantile(least, tail, method="lower")
    return float(low), float(np.quantile(most, 1 - tail, method="higher"))


def _resampled_weights(seeds: int) -> np.ndarray:
    """For each seed, how often it counts: once in the first column, then by resampling."""
    drawn = np.random.RandomState(0).multinomial(seeds, [1 / seeds] * seeds, _RESAMPLES)
    return np.vstack([np.ones(seeds), drawn]).T


def _evaluated(cell: Cell) -> list[Run]:
    return [run for run in cell.finished if len(run.curve["step"])]

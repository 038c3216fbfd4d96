"""Learning curves over seeds, and what it costs them to reach MeZO's final result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from zobench.results.analysis.leaderboard import Cell, Leaderboard, cost
from zobench.results.run import Run
from zobench.results.schema import NAN

AXES = {"steps": "step", "forwards": "forwards", "seconds": "train_seconds"}


@dataclass(frozen=True)
class Reach:
    """A row's cost on each axis, and MeZO's cost divided by it. Or why there is none."""

    outcome: str
    costs: dict[str, float] = field(default_factory=dict)
    speedups: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class CostToReach:
    """What each row needs to reach MeZO's final mean on one task."""

    column: str
    target: float = NAN
    rows: dict[str, Reach] = field(default_factory=dict)
    no_target_because: str = ""


def curve_column(board: Leaderboard, task: str) -> str:
    """Test scores where every evaluation has one, otherwise dev scores."""
    if board.is_objective:
        return "dev_loss"
    runs = [run for run in board.runs if run.info.task == task and run.info.status == "done"]
    whole = all(np.isfinite(run.curve["test_score"]).all() for run in runs)
    return "test_score" if whole else "dev_score"


def held_mean(runs: Sequence[Run], axis: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean over seeds, each held at its latest evaluation.

    Seeds need not be evaluated at the same points, and no gain counts before it was measured.
    """
    curves = [(run.curve[AXES[axis]], run.curve[column]) for run in runs]
    grid = np.unique(np.concatenate([x for x, _ in curves]))
    grid = grid[grid >= max(x[0] for x, _ in curves)]
    total = sum(y[np.searchsorted(x, grid, side="right") - 1] for x, y in curves)
    return grid, np.asarray(total) / len(curves)


def cost_to_reach(board: Leaderboard, task: str) -> CostToReach:
    column = curve_column(board, task)
    baseline = board.reference.cells.get(task) if board.reference else None
    if baseline is not None and baseline.broke_down:
        return CostToReach(column, no_target_because="a MeZO run diverged or ran out of memory")
    finished = _evaluated(baseline) if baseline else []
    target = fmean(run.last(column) for run in finished) if finished else NAN
    if not math.isfinite(target):
        return CostToReach(column, no_target_because="MeZO has no result")

    def crossing(runs: list[Run], axis: str) -> float:
        grid, mean = held_mean(runs, axis, column)
        slack = 1e-12 * abs(target)  # Equal means can differ in their last bit.
        reached = mean <= target + slack if board.is_objective else mean >= target - slack
        return float(grid[reached][0]) if reached.any() else NAN

    own = {axis: crossing(finished, axis) for axis in AXES}
    if own["steps"] == 0:
        return CostToReach(column, target, no_target_because="MeZO ended no better than it started")
    # Scores level off: against MeZO's whole run, even MeZO would show a speed-up over MeZO.
    if board.is_objective:
        spent = cost(finished)
        own = {axis: getattr(spent, axis) for axis in AXES}

    rows = {}
    for row in board.rows:
        cell = row.cells.get(task)
        if cell is None:
            rows[row.label] = Reach("missing")
        elif cell.broke_down or not (runs := _evaluated(cell)):
            rows[row.label] = Reach("/".join(cell.unfinished) or "missing")
        else:
            costs = dict(own) if cell is baseline else {a: crossing(runs, a) for a in AXES}
            if len({run.info.hardware for run in [*runs, *finished]}) > 1:
                costs["seconds"] = NAN
            ratios = {axis: own[axis] / costs[axis] if costs[axis] else NAN for axis in AXES}
            reached = any(map(math.isfinite, costs.values()))
            rows[row.label] = Reach("reached", costs, ratios) if reached else Reach("not reached")
    return CostToReach(column, target, rows)


def _evaluated(cell: Cell) -> list[Run]:
    return [run for run in cell.finished if len(run.curve["step"])]

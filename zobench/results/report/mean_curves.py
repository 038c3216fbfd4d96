"""The learning curves that figures draw."""

from dataclasses import dataclass

import numpy as np

from zobench.results.analysis.curves import AXES, lined_up
from zobench.results.analysis.leaderboard import Cell, Leaderboard
from zobench.results.analysis.stats import estimate
from zobench.results.measure import LOSS, SCORE
from zobench.results.report.canvas import drawable

_NAMES = {"test_score": "test score (%)", "dev_score": "dev score (%)"}


@dataclass(frozen=True)
class MeanCurve:
    """In the units that are shown, with a value for each evaluation."""

    cell: Cell
    costs: dict[str, np.ndarray]
    values: np.ndarray
    """Seeds by evaluations."""

    @property
    def seeds(self) -> int:
        return len(self.values)

    @property
    def mean(self) -> np.ndarray:
        return self.values.mean(axis=0)

    @property
    def std(self) -> np.ndarray:
        return self.values.std(axis=0, ddof=1) if self.seeds > 1 else self.mean * np.nan

    def interval(self, logarithmic: bool = False) -> np.ndarray:
        """The low and the high end of the mean's 95% interval."""
        found = [estimate([dict(enumerate(values))]) for values in self.values.T]
        ends = np.array([[each.low, each.high] for each in found]).T
        # An interval that reaches zero has no end on a log axis.
        return np.where(ends > 0, ends, self.values.min(axis=0)) if logarithmic else ends


def curve_columns(board: Leaderboard, task: str) -> list[str]:
    """The score and the loss, first the one that is compared."""
    if board.is_objective:
        return [board.scale.column]
    scales = [board.scale, LOSS if board.scale.is_score else SCORE]
    return [board.curve_column(task, scale) for scale in scales]


def quantity_name(board: Leaderboard, column: str) -> str:
    return "objective" if board.is_objective else _NAMES.get(column, column.replace("_", " "))


def shown_factor(column: str) -> float:
    return 100.0 if column.endswith("score") else 1.0


def mean_curve(cell: Cell, column: str) -> MeanCurve | None:
    """Over the finished seeds or, while there is none, as far as all unfinished ones have got."""
    going = [run for run in cell.runs if run.info.status == "unfinished"]
    if not (runs := [run for run in cell.finished or going if len(run.curve["step"])]):
        return None
    length = (max if cell.finished else min)(len(run.curve["step"]) for run in runs)
    costs = {axis: lined_up(runs, name, length).mean(axis=0) for axis, name in AXES.items()}
    return MeanCurve(cell, costs, shown_factor(column) * drawable(lined_up(runs, column, length)))

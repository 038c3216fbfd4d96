"""Learning curves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from zobench.budgets import AXES, BUDGETS
from zobench.results.analysis.leaderboard import Cell, Leaderboard, MethodRow
from zobench.results.analysis.stats import estimate
from zobench.results.measure import LOSS, SCORE
from zobench.results.report import canvas
from zobench.results.report.canvas import Chart, drawable
from zobench.results.report.palette import Styles
from zobench.results.run import Run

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


def lined_up(runs: Sequence[Run], column: str, length: int) -> np.ndarray:
    """Seeds by evaluations. One that follows a long step stands for all marks that it passed."""

    def rows(run: Run) -> np.ndarray:
        if len(spent := run.curve[BUDGETS[run.info.budget].column]) >= length:
            return np.arange(length)
        return np.searchsorted(spent, np.linspace(0, spent[-1], length))

    return np.array([run.curve[column][rows(run)] for run in runs], float)


_MOST_BANDS = 4
_MOST_IN_ONE_PANEL = 9


def learning_curves(
    board: Leaderboard, task: str, column: str, name: str, styles: Styles, single: bool = False
) -> Chart:
    """Over each of the costs or, ``single``, over the budget's alone and one column wide."""
    cells = {row: row.cells[task] for row in board.rows if task in row.cells}
    shown = [BUDGETS[board.group.info.budget].axis] if single else list(AXES)
    figure, panels = canvas.panels(len(shown), 2.6 if len(cells) < 10 else 3.4, sharey=True)
    if single:
        figure.set_figwidth(canvas.COLUMN_INCHES)
    machines = {run.info.timed_on for cell in cells.values() for run in cell.runs} - {""}
    banded = len(cells) <= _MOST_BANDS
    for axes, axis in zip(panels, shown, strict=True):
        axes.set_xlabel(axis)
        canvas.linear_axis(axes, "x")
        if axis == "seconds" and len(machines) > 1:
            axes.text(
                0.5, 0.5, "not comparable:\nmixed hardware", ha="center", transform=axes.transAxes
            )
            axes.set_xticks([])
            continue
        for row, cell in cells.items():
            _draw_cell(axes, cell, axis, column, styles[row], banded)
    baseline = cells.get(board.reference) if board.reference else None
    if (
        board.reference
        and baseline
        and not baseline.broke_down
        and (curve := mean_curve(baseline, column))
    ):
        for axes in panels if np.isfinite(end := curve.values[:, -1].mean()) else ():
            label = f"{board.reference.label}, at its end" if axes is panels[-1] else ""
            canvas.reference_line(axes, "y", end, label)
    labels = {row: row.name for row in cells}
    if board.is_objective:
        canvas.log_axis(panels[0], "y")
        _keep_blow_ups_off_the_scale(panels[0], board, task)
    else:
        labels |= _scale_to_zeroth_order(panels[0], cells, column)
    panels[0].set_ylabel(quantity_name(board, column))
    figure.suptitle(canvas.name(board.heading(task), 80), size=9)
    canvas.legend(figure, {labels[row]: styles[row] for row in cells})
    caption = "Mean over seeds, in a band of its 95% interval." if banded else "Mean over seeds."
    if any(cell.broke_down for cell in cells.values()):
        caption += " Where a seed diverged or ran out of memory, each seed is drawn thin, up to ×."
    title = f"{quantity_name(board, column).capitalize()}: {board.heading(task)}"
    return Chart(f"{name}-{task}", title, caption, figure)


def curves_one_by_one(
    board: Leaderboard, task: str, column: str, styles: Styles
) -> Iterator[Chart]:
    """A panel for each row in front of all the others, where one panel would be a tangle."""
    cells = {row: row.cells[task] for row in board.rows if task in row.cells}
    curves = {
        r: c for r, cell in cells.items() if not r.first_order and (c := mean_curve(cell, column))
    }
    if len(curves) <= _MOST_IN_ONE_PANEL:
        return
    axis = BUDGETS[board.group.info.budget].axis
    figure, panels = canvas.panels(len(curves), 1.25, sharey=True, most_columns=4)
    for axes, row in zip(panels, curves, strict=True):
        for other in curves.values():
            axes.plot(other.costs[axis], other.mean, color="#d4d4d4", linewidth=0.6)
        _draw_cell(axes, cells[row], axis, column, styles[row], banded=True)
        axes.set_title(
            canvas.name(row.label, 26), size=7.5, weight="bold" if row.is_users else None
        )
        canvas.linear_axis(axes, "x")
    if board.is_objective:
        canvas.log_axis(panels[0], "y")
        _keep_blow_ups_off_the_scale(panels[0], board, task)
    figure.supxlabel(axis, size=8)
    figure.supylabel(quantity_name(board, column), size=8)
    caption = "Each method's mean in a band of its 95% interval, before the others in grey."
    yield Chart(f"each-{task}", f"One by one: {board.heading(task)}", caption, figure)


def _scale_to_zeroth_order(
    axes: Axes, cells: dict[MethodRow, Cell], column: str
) -> dict[MethodRow, str]:
    """Returns, for the legend, where each first-order row ends that leaves the scale."""
    means = {row: curve.mean for row, cell in cells.items() if (curve := mean_curve(cell, column))}
    ours = np.concatenate([[], *(mean for row, mean in means.items() if not row.first_order)])
    ours = ours[~np.isnan(ours)]
    if not len(ours) or not np.ptp(ours):
        return {}
    low, high = ours.min() - 0.1 * np.ptp(ours), ours.max() + 0.1 * np.ptp(ours)
    outside = {r: m[-1] for r, m in means.items() if r.first_order and not low <= m[-1] <= high}
    if outside:
        axes.set_ylim(low, high)
    return {row: f"{row.label} (first-order, ends at {end:.3g})" for row, end in outside.items()}


def _keep_blow_ups_off_the_scale(axes: Axes, board: Leaderboard, task: str) -> None:
    start = board.zero_shot.at(task)
    if start and axes.get_yscale() == "log":
        ceiling = 100 * start.estimate.mean
        if 0 < (lowest := axes.yaxis.get_minpos()) < ceiling < axes.get_ylim()[1]:
            axes.set_ylim(lowest / 2, ceiling)


def _draw_cell(
    axes: Axes, cell: Cell, axis: str, column: str, style: dict[str, Any], banded: bool
) -> None:
    if cell.broke_down:
        for run in cell.runs:
            y = shown_factor(column) * drawable(run.curve[column])
            x, y = run.curve[AXES[axis]][~np.isnan(y)], y[~np.isnan(y)]
            if run.info.status != "failed" and len(x):
                axes.plot(x, y, color=style["color"], linestyle=style["linestyle"], linewidth=0.6)
                if run.broke_down:
                    axes.plot(x[-1], y[-1], "X", ms=9, mec="white", color=style["color"], zorder=5)
    elif curve := mean_curve(cell, column):
        x, mean = curve.costs[axis], curve.mean
        axes.plot(x, mean, markevery=math.ceil(len(x) / 10), **style)
        if banded and curve.seeds > 1:
            band = curve.interval(logarithmic=cell.runs[0].is_objective)
            axes.fill_between(x, *band, color=style["color"], alpha=0.13, linewidth=0)

"""The figures of a leaderboard."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from zobench.results import wording
from zobench.results.analysis.curves import AXES, cost_to_reach, curve_column
from zobench.results.analysis.leaderboard import Cell, Leaderboard, Row, cost
from zobench.results.report import canvas
from zobench.results.report.canvas import Chart, drawable
from zobench.results.report.palette import Palette
from zobench.results.run import Run, group_by
from zobench.results.tables.layout import row_name

Styles = dict[Row, dict[str, Any]]
ALIGNMENT = "cos2_momentum"
_COLUMN_NAMES = {
    "test_score": "test score (%)",
    "dev_score": "dev score (%)",
    "test_loss": "test loss",
    "dev_loss": "dev loss",
}


def leaderboard_charts(board: Leaderboard, palette: Palette) -> Iterator[Chart]:
    if not any(run.info.status != "failed" for row in board.rows for run in row.runs):
        return
    variants = group_by(board.rows, lambda row: row.method)
    styles = {
        row: palette.style(
            row.method, sorted(r.label for r in variants[row.method]).index(row.label)
        )
        for row in board.rows
    }
    yield _intervals(board, styles)
    for task in board.tasks:
        yield _learning_curves(board, task, styles)
    yield from _profile(board, styles)
    yield from _time_and_memory(board, styles)
    yield from _alignment(board, styles)


def performance_profile(board: Leaderboard) -> dict[Row, np.ndarray]:
    """For each zeroth-order row, how far it is behind the best on every task and seed.

    In points for scores and as a ratio for objectives. Infinite where a run did not finish.
    """
    rows = [row for row in board.rows if not row.first_order]
    results = {
        row: {
            (run.info.task, run.info.seed): value
            for run in row.runs
            if not run.broke_down and math.isfinite(value := run.result(board.measure))
        }
        for row in rows
    }
    problems = sorted({problem for own in results.values() for problem in own})
    if not problems:
        return {}
    values = np.array([[results[row].get(key, np.nan) for key in problems] for row in rows])
    if board.is_objective:
        best = np.nanmin(values, axis=0)
        with np.errstate(all="ignore"):
            gaps = np.where(values == best, 1.0, np.where(best > 0, values / best, np.nan))
    else:
        merits = 100 * values if board.scale.is_score else -values
        gaps = np.nanmax(merits, axis=0) - merits
    return dict(zip(rows, np.sort(np.where(np.isnan(gaps), np.inf, gaps)), strict=True))


def _axis_name(board: Leaderboard, column: str) -> str:
    return "objective" if board.is_objective else _COLUMN_NAMES[column]


def _legend(styles: Styles) -> dict[str, dict[str, Any]]:
    return {row_name(row): style for row, style in styles.items()}


def _name_rows(axes: Axes, rows: Sequence[Row]) -> None:
    axes.set_yticks(range(len(rows)), [canvas.name(row_name(row)) for row in rows])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")


def _row_height(rows: Sequence[Row]) -> float:
    wrapped = any("\n" in canvas.name(row_name(row)) for row in rows)
    return 0.8 + (0.3 if wrapped else 0.19) * len(rows)


def _say(axes: Axes, position: int, text: str) -> None:
    """In place of a row's mark."""
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    where = axes.get_yaxis_transform()
    axes.text(0.03, position, text, transform=where, va="center", size=7, color="#555", bbox=box)


def _intervals(board: Leaderboard, styles: Styles) -> Chart:
    figure, panels = canvas.panels(len(board.columns), _row_height(board.rows), sharey=True)
    scale = board.scale.factor
    for axes, column in zip(panels, board.columns, strict=True):
        for position, row in enumerate(board.rows):
            cell = row.at(column)
            if cell is None:
                _say(axes, position, "incomplete" if column is None else "missing")
            elif cell.broke_down or np.isnan(drawable(cell.estimate.mean)):
                # Its interval spans the whole scale and would squeeze all the others.
                mean = board.scale.spell(cell.estimate.mean)
                unfinished = ", ".join(f"{n} {status}" for status, n in cell.unfinished.items())
                shown = cell.finished and math.isfinite(cell.estimate.mean)
                _say(
                    axes,
                    position,
                    f"{mean} ({unfinished or 'off the scale'})" if shown else unfinished,
                )
            else:
                value, style = cell.estimate, styles[row]
                ends = scale * drawable([value.low, value.high])
                axes.plot(ends, [position] * 2, color=style["color"])
                axes.plot(scale * value.mean, position, markersize=5, **style)
        if board.is_objective:
            canvas.log_axis(axes, "x")
        elif start := board.zero_shot.at(column):
            axes.axvline(scale * start.estimate.mean, color="#777", linestyle="--", linewidth=0.8)
        _name_rows(axes, board.rows)
        axes.set_title("average" if column is None else canvas.name(column))
        axes.set_xlabel(_axis_name(board, board.scale.column))
    caption = "Mean over seeds with its 95% interval. "
    caption += "Lower is better. " * (not board.scale.is_score)
    caption += "The dashed line is zero-shot." * (not board.is_objective)
    return Chart("leaderboard", "Leaderboard", caption, figure)


def _learning_curves(board: Leaderboard, task: str, styles: Styles) -> Chart:
    figure, panels = canvas.panels(len(AXES), 2.6, sharey=True)
    column, target = curve_column(board, task), cost_to_reach(board, task).target
    cells = {row: row.cells[task] for row in board.rows if task in row.cells}
    machines = {run.info.hardware for cell in cells.values() for run in cell.runs} - {""}
    for axes, axis in zip(panels, AXES, strict=True):
        axes.set_xlabel(axis)
        canvas.linear_axis(axes, "x")
        if axis == "seconds" and len(machines) > 1:
            axes.text(
                0.5, 0.5, "not comparable:\nmixed hardware", ha="center", transform=axes.transAxes
            )
            axes.set_xticks([])
            continue
        for row, cell in cells.items():
            _draw_cell(axes, cell, AXES[axis], column, board.scale.factor, styles[row])
        if np.isfinite(drawable(target)):
            axes.axhline(board.scale.factor * target, color="#777", linestyle="--", linewidth=0.8)
    if board.is_objective:
        canvas.log_axis(panels[0], "y")
        _keep_blow_ups_off_the_scale(panels[0], board, task)
    panels[0].set_ylabel(_axis_name(board, column))
    figure.suptitle(canvas.name(task, 80), size=9)
    canvas.legend(figure, _legend({row: styles[row] for row in cells}))
    band = "± one standard deviation" if board.scale.is_score else "their range"
    caption = f"Mean over seeds, in a band of {band}."
    if math.isfinite(target):
        caption += " The dashed level is MeZO's final mean."
    if any(cell.broke_down for cell in cells.values()):
        caption += " Where a seed diverged or ran out of memory, each seed is drawn thin, up to ×."
    return Chart(f"curves-{task}", f"Learning curves: {task}", caption, figure)


def _keep_blow_ups_off_the_scale(axes: Axes, board: Leaderboard, task: str) -> None:
    start = board.zero_shot.at(task)
    if start and axes.get_yscale() == "log":
        ceiling = 100 * start.estimate.mean
        if 0 < (lowest := axes.yaxis.get_minpos()) < ceiling < axes.get_ylim()[1]:
            axes.set_ylim(lowest / 2, ceiling)


def _draw_cell(
    axes: Axes, cell: Cell, x_column: str, y_column: str, scale: float, style: dict[str, Any]
) -> None:
    def points(run: Run) -> tuple[np.ndarray, np.ndarray]:
        y = scale * drawable(run.curve[y_column])
        return run.curve[x_column][~np.isnan(y)], y[~np.isnan(y)]

    curves = {
        run: xy for run in cell.runs if run.info.status != "failed" and len((xy := points(run))[0])
    }
    if cell.broke_down:
        for run, (x, y) in curves.items():
            axes.plot(x, y, color=style["color"], linestyle=style["linestyle"], linewidth=0.6)
            if run.broke_down:
                axes.plot(x[-1], y[-1], "X", ms=9, mec="white", color=style["color"], zorder=5)
    elif curves:
        grid = min((x for x, _ in curves.values()), key=lambda x: x[-1])
        values = np.array([np.interp(grid, x, y) for x, y in curves.values()])
        mean = values.mean(axis=0)
        axes.plot(grid, mean, markevery=max(1, len(grid) // 8), **style)
        if len(values) > 1:
            std = values.std(axis=0, ddof=1)
            is_loss = y_column.endswith("loss")
            band = (values.min(0), values.max(0)) if is_loss else (mean - std, mean + std)
            axes.fill_between(grid, *band, color=style["color"], alpha=0.13, linewidth=0)


def _profile(board: Leaderboard, styles: Styles) -> Iterator[Chart]:
    gaps = {row: drawable(gap) for row, gap in performance_profile(board).items()}
    if len(gaps) < 2:
        return
    figure, (axes,) = canvas.panels(1, 2.6)
    widest = np.nanmax(np.concatenate(list(gaps.values())))
    start, end = (1.0, 1.3 * widest) if board.is_objective else (0.0, 1.05 * widest or 0.1)
    for row, gap in gaps.items():
        finite = gap[~np.isnan(gap)]
        x = np.unique(np.r_[start, finite, end])
        share = 100 * np.searchsorted(finite, x, side="right") / len(gap)
        axes.step(x, share, where="post", markevery=max(1, len(x) // 8), **styles[row])
    if board.is_objective:
        canvas.log_axis(axes, "x")
    distance = {"score": "points behind", "loss": "loss above", "objective": "factor above"}
    axes.set_xlabel(f"{distance[board.scale.name]} the best")
    axes.set(ylabel="runs within that (%)", ylim=(-3, 103))
    canvas.legend(figure, _legend({row: styles[row] for row in gaps}))
    caption = (
        "How often a method comes within a given distance of the best zeroth-order method on the "
        "same task and seed. Higher and further left is better. Runs that are missing or did not "
        "finish never do."
    )
    yield Chart("profile", "Performance profile", caption, figure)


def _time_and_memory(board: Leaderboard, styles: Styles) -> Iterator[Chart]:
    measures = {
        "ms_per_step": "time per step (ms)",
        "peak_mib": "peak memory (MiB)",
        "state_mib": "optimizer state (MiB)",
    }
    machines = sorted({run.info.hardware for run in board.runs if run.info.status == "done"})
    for hardware in machines:
        costs = [cost(r for r in row.runs if r.info.hardware == hardware) for row in board.rows]
        figure, panels = canvas.panels(len(measures), _row_height(board.rows) - 0.2, sharey=True)
        for axes, (measure, label) in zip(panels, measures.items(), strict=True):
            values = [getattr(spent, measure) for spent in costs]
            colours = [styles[row]["color"] for row in board.rows]
            bars = axes.barh(range(len(values)), np.nan_to_num(values), 0.7, color=colours)
            axes.bar_label(bars, [wording.amount(value) for value in values], padding=2, size=7)
            axes.set(xlabel=label, xlim=(0, 1.25 * np.nan_to_num(values).max() or 1))
            canvas.linear_axis(axes, "x")
            _name_rows(axes, board.rows)
        caption = (
            f"On {hardware or 'unknown hardware'}. Time is the mean over finished runs of all "
            "tasks, and memory is the highest among them."
        )
        yield Chart("time-and-memory", "Step time and memory", caption, figure)


def _alignment(board: Leaderboard, styles: Styles) -> Iterator[Chart]:
    measured = {
        (task, row): runs
        for row in board.rows
        for task, cell in row.cells.items()
        if (runs := [run for run in cell.finished if (run.diagnostic(ALIGNMENT) > 0).any()])
    }
    if not measured:
        return
    tasks = sorted({task for task, _ in measured})
    figure, panels = canvas.panels(len(tasks), 2.4)
    chance: dict[str, Any] = {"color": "#777", "linestyle": "--", "linewidth": 0.8}
    for axes, task in zip(panels, tasks, strict=True):
        weights = set()
        for row in board.rows:
            for run in measured.get((task, row), []):
                values = run.diagnostic(ALIGNMENT)
                steps, values = run.curve["step"][values > 0], values[values > 0]
                every = max(1, len(steps) // 8)
                axes.plot(steps, values, linewidth=0.7, markevery=every, **styles[row])
                weights.add(run.info.trainable_weights)
        for size in sorted(weights - {0}):
            axes.plot(axes.xaxis.get_data_interval(), [1 / size] * 2, **chance)
        canvas.log_axis(axes, "y")
        canvas.linear_axis(axes, "x")
        axes.set(title=canvas.name(task), xlabel="steps", ylabel="cos²(momentum, gradient)")
    shown = _legend({row: styles[row] for _, row in measured})
    canvas.legend(figure, shown | {"random direction (1/d)": chance})
    caption = (
        "The momentum's squared cosine with the true gradient, one line a seed. A random direction "
        "among d trainable weights gets 1/d on average."
    )
    yield Chart("alignment", "Momentum and the true gradient", caption, figure)

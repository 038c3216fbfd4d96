"""The figures of a leaderboard."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from zobench.results import wording
from zobench.results.analysis.leaderboard import Leaderboard, MethodRow, cost
from zobench.results.report import canvas
from zobench.results.report.canvas import Chart, drawable
from zobench.results.report.curve_charts import (
    curve_columns,
    curves_one_by_one,
    learning_curves,
    quantity_name,
)
from zobench.results.report.palette import Palette, Styles
from zobench.results.report.speedup_charts import rate_charts
from zobench.results.report.tuning_charts import Point, heat_maps
from zobench.results.run import group_by

ALIGNMENT = "cos2_momentum"


def leaderboard_charts(
    board: Leaderboard, palette: Palette, only: str | None = None
) -> Iterator[Chart]:
    if not has_curves(board):
        return
    styles = palette.styles(board.rows)
    if only in (None, "leaderboard", "intervals"):
        yield _intervals(board, styles)
    for task in board.tasks if only in (None, "curves") else ():
        names = ("curves", "loss" if board.scale.is_score else "score")
        columns = curve_columns(board, task)
        for name, column in zip(names, columns, strict=False):
            yield learning_curves(board, task, column, name, styles)
        yield learning_curves(board, task, columns[0], "single", styles, single=True)
        yield from curves_one_by_one(board, task, columns[0], styles)
    if only is None:
        yield from rate_charts(board, styles)
        yield from _grids(board)
        yield from _profile(board, styles)
        yield from _time_and_memory(board, styles)
        yield from _alignment(board, styles)


def has_curves(board: Leaderboard) -> bool:
    return any(run.info.status != "failed" for row in board.rows for run in row.runs)


def performance_profile(board: Leaderboard) -> dict[MethodRow, np.ndarray]:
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


def _legend(styles: Styles) -> dict[str, dict[str, Any]]:
    return {row.name: style for row, style in styles.items()}


def _intervals(board: Leaderboard, styles: Styles) -> Chart:
    figure, panels = canvas.panels(len(board.columns), canvas.row_height(board.rows), sharey=True)
    scale = board.scale.factor
    for axes, column in zip(panels, board.columns, strict=True):
        for position, row in enumerate(board.rows):
            cell = row.at(column)
            if cell is None:
                canvas.say(axes, position, "incomplete" if column is None else "missing")
            elif cell.broke_down or np.isnan(drawable(cell.estimate.mean)):
                # Its interval spans the whole scale and would squeeze all the others.
                mean = board.scale.spell(cell.estimate.mean)
                statuses = ", ".join(f"{n} {status}" for status, n in cell.not_done.items())
                shown = cell.finished and math.isfinite(cell.estimate.mean)
                canvas.say(
                    axes,
                    position,
                    f"{mean} ({statuses or 'off the scale'})" if shown else statuses,
                )
            elif row.first_order and _is_far_from_the_rest(board, column, cell.estimate.mean):
                canvas.say(
                    axes, position, f"{board.scale.spell(cell.estimate.mean)}, off the scale"
                )
            else:
                value, style = cell.estimate, styles[row]
                ends = scale * drawable([value.low, value.high])
                axes.plot(ends, [position] * 2, color=style["color"])
                axes.plot(scale * value.mean, position, markersize=5, **style)
        if board.is_objective:
            canvas.log_axis(axes, "x")
        elif start := board.zero_shot.at(column):
            canvas.reference_line(axes, "x", scale * start.estimate.mean, board.zero_shot.label)
        canvas.name_rows(axes, board.rows)
        axes.set_title(canvas.name(board.heading(column)))
        axes.set_xlabel(quantity_name(board, board.scale.column))
    caption = "Mean over seeds with its 95% interval. "
    caption += "" if board.scale.is_score else "Lower is better."
    return Chart("leaderboard", "Leaderboard", caption, figure)


def _is_far_from_the_rest(board: Leaderboard, column: str | None, mean: float) -> bool:
    """Whether showing this mean would take over half as much room again as the others need."""
    rows = [row for row in (*board.rows, board.zero_shot) if not row.first_order or not row.method]
    means = [cell.estimate.mean for row in rows if (cell := row.at(column)) and not cell.broke_down]
    if board.is_objective or len(means := list(filter(math.isfinite, means))) < 2:
        return False
    return max(mean - max(means), min(means) - mean) > (max(means) - min(means)) / 2


def _grids(board: Leaderboard) -> Iterator[Chart]:
    for task in board.tasks:
        rows = [row for row in board.rows if task in row.cells]
        for method, own in group_by(rows, lambda row: row.method).items():
            points = [
                Point(
                    cell.runs[0].info.hyperparameters,
                    math.nan
                    if cell.broke_down
                    else board.scale.factor * float(drawable(cell.estimate.mean)),
                )
                for cell in (row.cells[task] for row in own)
            ]
            sign = -1 if board.scale.is_score else 1
            points.sort(
                key=lambda point: math.inf if math.isnan(point.value) else sign * point.value
            )
            subject = f"{board.view.names.method(method)} on {board.heading(task)}"
            at = f" at {board.view.at}" if board.view.at else ""
            title = f"{subject}: {quantity_name(board, board.scale.column)}{at}"
            for figure in heat_maps(points, board.scale.is_score, title):
                caption = "The best mean with each pair of values. Brighter is better."
                yield Chart(f"grid-{task}-{method}", f"Grid: {subject}", caption, figure)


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
    machines = sorted({run.info.timed_on for run in board.runs if run.info.status == "done"})
    for hardware in machines:
        costs = [cost(r for r in row.runs if r.info.timed_on == hardware) for row in board.rows]
        figure, panels = canvas.panels(
            len(measures), canvas.row_height(board.rows) - 0.2, sharey=True
        )
        for axes, (measure, label) in zip(panels, measures.items(), strict=True):
            values = [getattr(spent, measure) for spent in costs]
            colours = [styles[row]["color"] for row in board.rows]
            bars = axes.barh(range(len(values)), np.nan_to_num(values), 0.7, color=colours)
            axes.bar_label(bars, [wording.amount(value) for value in values], padding=2, size=7)
            axes.set(xlabel=label, xlim=(0, 1.25 * np.nan_to_num(values).max() or 1))
            canvas.linear_axis(axes, "x")
            canvas.name_rows(axes, board.rows)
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
                thin: dict[str, Any] = styles[row] | {"linewidth": 0.8}
                axes.plot(steps, values, markevery=every, **thin)
                weights.add(run.info.trainable_weights)
        for size in sorted(weights - {0}):
            axes.plot(axes.xaxis.get_data_interval(), [1 / size] * 2, **chance)
        canvas.log_axis(axes, "y")
        canvas.linear_axis(axes, "x")
        axes.set(
            title=canvas.name(board.heading(task)),
            xlabel="steps",
            ylabel="cos²(momentum, gradient)",
        )
    shown = _legend({row: styles[row] for _, row in measured})
    canvas.legend(figure, shown | {"random direction (1/d)": chance})
    caption = (
        "The momentum's squared cosine with the true gradient, one line a seed. A random direction "
        "among d trainable weights gets 1/d on average."
    )
    yield Chart("alignment", "Momentum and the true gradient", caption, figure)

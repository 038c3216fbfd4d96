"""The figures that a report opens on: speed-ups, and each method's result against its rate."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import FuncFormatter, NullLocator

from zobench.results.analysis.leaderboard import Cell, Leaderboard, MethodRow
from zobench.results.analysis.stats import Estimate, estimate
from zobench.results.report import canvas
from zobench.results.report.canvas import Chart, drawable
from zobench.results.report.curve_charts import quantity_name
from zobench.results.report.palette import Styles
from zobench.results.tables import speedups

_WIDEST = 32.0  # a factor either way; beyond it, a row would squeeze all the others


def speedup_chart(board: Leaderboard, styles: Styles) -> Iterator[Chart]:
    rows = [row for row in board.rows if row is not board.reference and not row.first_order]
    if board.reference is None or not rows:
        return
    rows.sort(key=lambda row: -np.nan_to_num(board.speedup(row).value, nan=-1))
    columns: list[str | None] = [None, *board.tasks] if len(board.tasks) > 1 else [*board.tasks]
    figure, panels = canvas.panels(len(columns), canvas.row_height(rows) + 0.2, sharey=True)
    found = {(row, column): board.speedup(row, column) for row in rows for column in columns}
    ends = np.array([[each.low, each.value, each.high] for each in found.values()])
    ends = ends[~np.isnan(ends)].clip(1 / _WIDEST, _WIDEST)
    limits = ends.min(initial=0.8) / 1.15, ends.max(initial=1.25) * 1.15
    ticks = [2.0**power for power in range(-5, 6)] + (
        [2 / 3, 1.5] if limits[1] < 7 * limits[0] else []
    )
    for axes, column in zip(panels, columns, strict=True):
        axes.axvline(1, color="black", linewidth=0.8)
        for position, row in enumerate(rows):
            each, style = found[row, column], styles[row]
            if not 1 / _WIDEST <= each.value <= _WIDEST:
                canvas.say(axes, position, speedups.text(board, row, column))
                continue
            axes.plot(np.clip([each.low, each.high], *limits), [position] * 2, color=style["color"])
            face = "white" if each.bounds else style["color"]
            axes.plot(each.value, position, markersize=5, markerfacecolor=face, **style)
        axes.set(xscale="log", xticks=ticks, xlim=limits)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.2g}"))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_title(canvas.name(board.heading(column) if column else "Overall"))
        axes.set_xlabel(canvas.name(f"times as fast as {board.reference.label}", 40))
        canvas.name_rows(axes, rows)
    caption = f"{speedups.heading(board)}, with its 95% interval."
    if any(each.bounds for each in found.values()):
        caption += " A hollow mark is only a bound."
    yield Chart("speedups", "Speed-ups", caption, figure)


def rate_charts(board: Leaderboard, styles: Styles) -> Iterator[Chart]:
    for task in board.tasks:
        results = {
            row: found
            for row in board.rows
            if task in row.cells and len(found := _by_rate(board, row.cells[task])) > 1
        }
        if results:
            yield _rate_chart(board, task, results, styles)


def _rate_chart(
    board: Leaderboard, task: str, results: dict[MethodRow, dict[float, Estimate]], styles: Styles
) -> Chart:
    figure, panels = canvas.panels(len(results), 1.6, sharey=True, most_columns=4)
    factor, start = board.scale.factor, board.zero_shot.at(task)
    for axes, (row, found) in zip(panels, results.items(), strict=True):
        mean, low, high = (
            factor * drawable([getattr(each, name) for each in found.values()])
            for name in ("mean", "low", "high")
        )
        axes.plot(list(found), mean, **styles[row])
        axes.fill_between(list(found), low, high, color=styles[row]["color"], alpha=0.15, lw=0)
        axes.axvline(row.cells[task].runs[0].info.hyperparameters["lr"], color="#777", ls=":")
        axes.set(xscale="log", xticks=[min(found), max(found)], title=canvas.name(row.label, 22))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: canvas.scientific(value)))
        axes.xaxis.set_minor_locator(NullLocator())
    if board.is_objective:
        canvas.log_axis(panels[0], "y")
    elif start and not board.scale.is_score:  # a rate that blew up would flatten all the rest
        bottom, top = panels[0].get_ylim()
        means = [each.mean for found in results.values() for each in found.values()]
        panels[0].set_ylim(max(bottom, 0.9 * min(means)), min(top, 1.1 * start.estimate.mean))
    figure.supxlabel("learning rate", size=8)
    figure.supylabel(quantity_name(board, board.scale.dev_column), size=8)
    caption = (
        "Where runs end on dev at each rate: the mean over seeds, with its 95% interval. The "
        "dotted line is the leaderboard's rate."
    )
    return Chart(f"rates-{task}", f"Result against rate: {board.heading(task)}", caption, figure)


def _by_rate(board: Leaderboard, cell: Cell) -> dict[float, Estimate]:
    beside = [r for r in cell.neighbours if r[0].info.role != "run" and r[0].info.share == 1]
    found, scouts = {}, [runs for runs in beside if runs[0].info.role == "scout"]
    for runs in scouts or [*beside, cell.runs]:
        values = {run.info.seed: run.last(board.scale.dev_column) for run in runs}
        known = {seed: value for seed, value in values.items() if not math.isnan(value)}
        if known and isinstance(rate := runs[0].info.hyperparameters.get("lr"), float):
            found[rate] = estimate([known])
    return dict(sorted(found.items()))

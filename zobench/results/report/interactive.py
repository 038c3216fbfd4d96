"""Learning curves that can be switched off, hovered and zoomed."""

import html
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from zobench.budgets import BUDGETS
from zobench.results.analysis.curves import AXES, cost_to_reach
from zobench.results.analysis.leaderboard import Leaderboard, MethodRow
from zobench.results.report.mean_curves import (
    MeanCurve,
    curve_columns,
    mean_curve,
    quantity_name,
    shown_factor,
)
from zobench.results.report.palette import Styles
from zobench.results.wording import one_line

_DASHES = {"-": "solid", "--": "dash", "-.": "dashdot", ":": "dot"}
_MARKERS = {
    **{"o": "circle", "s": "square", "D": "diamond", "d": "diamond-tall", "P": "cross"},
    **{"^": "triangle-up", "v": "triangle-down", "<": "triangle-left", ">": "triangle-right"},
    **{"p": "pentagon", "h": "hexagon", "*": "star", "X": "x"},
}


def library() -> str:
    return f"<script>{get_plotlyjs()}</script>"


def interactive_curves(board: Leaderboard, task: str, styles: Styles, element_id: str) -> str:
    """A panel for each quantity, with one legend, and buttons for the horizontal axis."""
    columns = curve_columns(board, task)
    axes = [axis for axis in AXES if axis != "seconds" or len(board.group.timed_on) < 2]
    shown = BUDGETS[board.group.info.budget].axis
    figure = make_subplots(1, len(columns), shared_xaxes=True, horizontal_spacing=0.09)
    curves: list[MeanCurve] = []
    for panel, column in enumerate(columns, 1):
        for row in board.rows:
            if task in row.cells and (curve := mean_curve(row.cells[task], column)):
                figure.add_trace(_trace(row, curve, shown, styles[row], panel == 1), 1, panel)
                curves.append(curve)
        logarithmic = "log" if board.is_objective else "linear"
        figure.update_yaxes(title_text=quantity_name(board, column), type=logarithmic, col=panel)
    reach = cost_to_reach(board, task)
    if board.reference and reach.column in columns and 0 < reach.target < np.inf:
        level, line = (
            shown_factor(reach.column) * reach.target,
            {"dash": "dash", "color": "#777", "width": 1},
        )
        label = {"text": _text(f"{board.reference.label}, at its end"), "textposition": "start"}
        figure.add_hline(level, line=line, label=label, row=1, col=columns.index(reach.column) + 1)

    def button(axis: str) -> dict[str, Any]:
        names = [f"xaxis{panel or ''}" for panel in (0, 2)[: len(columns)]]
        layout = {f"{n}.title.text": axis for n in names} | {f"{n}.autorange": True for n in names}
        data = {"x": [_rounded(curve.costs[axis]) for curve in curves]}
        return {"label": axis, "method": "update", "args": [data, layout]}

    menu = {"type": "buttons", "direction": "right", "x": 0, "xanchor": "left", "y": 1.13}
    figure.update_xaxes(title_text=shown, matches="x")
    figure.update_layout(
        template="plotly_white",
        height=max(400, 21 * len(board.rows) + 90),
        margin={"l": 50, "r": 10, "t": 50, "b": 45},
        hovermode="closest",
        legend={"tracegroupgap": 0},
        updatemenus=[menu | {"buttons": list(map(button, axes)), "active": axes.index(shown)}],
    )
    # Only what works offline.
    buttons = [["zoom2d", "pan2d", "autoScale2d", "toImage"]]
    options = {"displaylogo": False, "responsive": True, "modeBarButtons": buttons}
    return figure.to_html(options, include_plotlyjs=False, full_html=False, div_id=element_id)


def _trace(
    row: MethodRow, curve: MeanCurve, axis: str, style: dict[str, Any], in_legend: bool
) -> go.Scatter:
    name = _text(row.label + " (first-order)" * row.first_order)
    lost = sum(run.broke_down for run in curve.cell.runs)
    return go.Scatter(
        x=_rounded(curve.costs[axis]),
        y=_rounded(curve.mean),
        text=[f"± {std:.2g} over {curve.seeds} seeds" if std >= 0 else "" for std in curve.std],
        name=f"<b>{name}</b>" if row.is_users else name,
        legendgroup=row.label,
        showlegend=in_legend,
        # It is so far ahead that the others would be one line beside it.
        visible="legendonly" if row.first_order else True,
        mode="lines+markers" if len(curve.mean) < 30 else "lines",
        line={
            "color": style["color"],
            "dash": _DASHES[style["linestyle"]],
            "width": 1.5 * style["linewidth"],
        },
        marker={"symbol": _MARKERS[style["marker"]], "size": 6},
        hovertemplate="%{y:.4g} %{text} at %{x:,.4~r}" + f", without {lost} lost" * bool(lost),
        hoverlabel={"namelength": -1},
    )


def _rounded(values: np.ndarray) -> list[float | None]:
    return [None if np.isnan(value) else float(f"{value:.6g}") for value in values]


def _text(name: str) -> str:
    """plotly reads a few HTML tags in names."""
    return html.escape(one_line(name), quote=False)

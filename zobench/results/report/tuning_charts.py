"""Figures of a search: sensitivity to the learning rate, and grids of settings as heat maps."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zobench.results import wording
from zobench.results.analysis.grouping import Group
from zobench.results.report import canvas
from zobench.results.report.canvas import Chart, drawable
from zobench.results.report.palette import Palette
from zobench.results.run import canonical, group_by
from zobench.results.trials import Trial, is_rate, ranked
from zobench.results.wording import METHODS, TASKS


class Point(NamedTuple):
    hyperparameters: dict[str, Any]
    value: float
    """As it is shown. NaN if the setting broke down."""


def heat_maps(points: Sequence[Point], is_score: bool, title: str) -> Iterator[Figure]:
    """One figure, if ``points`` form a grid. Of those in one square, the first is shown."""
    if pairs := _gridded_pairs(points):
        figure, panels = canvas.panels(len(pairs), 2.4)
        figure.set_figwidth(min(canvas.WIDTH_INCHES, 4.0 * len(pairs)))
        for axes, pair in zip(panels, pairs, strict=True):
            _heat_map(axes, points, is_score, *pair)
        figure.suptitle(canvas.name(title, 60 if len(pairs) == 1 else 90), size=9)
        yield figure


def _gridded_pairs(points: Sequence[Point]) -> list[tuple[str, str]]:
    """The pairs of hyperparameters whose points fill most of a grid, as random ones do not."""
    pairs, keys = [], wording.differing_keys([point.hyperparameters for point in points])
    for pair in combinations(keys, 2):
        # Squares that were tried at different rates would show the rates, and not this pair.
        rates = [key for key in keys if is_rate(key) and key not in pair]
        filled: dict[tuple[str, str], set[tuple[str, ...]]] = {}
        for point in points:
            square = _value(point, pair[0]), _value(point, pair[1])
            filled.setdefault(square, set()).add(tuple(_value(point, key) for key in rates))
        if len(set(map(frozenset, filled.values()))) > 1:
            continue
        if 4 * len(filled) >= 3 * len({a for a, _ in filled}) * len({b for _, b in filled}):
            pairs.append(pair)
    return pairs


def _value(point: Point, key: str) -> str:
    return canonical(point.hyperparameters.get(key))


def _heat_map(axes: Axes, points: Sequence[Point], is_score: bool, y_key: str, x_key: str) -> None:
    ys, xs = _levels(points, y_key), _levels(points, x_key)
    cells = group_by(points, lambda point: (_value(point, y_key), _value(point, x_key)))
    values = np.array(
        [[cells[y, x][0].value if (y, x) in cells else np.nan for x in xs] for y in ys]
    )
    merit = values if is_score else -np.arcsinh(values * 1e30)  # A logarithm that takes any sign.
    known = merit[~np.isnan(merit)]
    shade = (merit - known.min()) / (np.ptp(known) or 1) if len(known) else merit
    axes.pcolormesh(np.ma.masked_invalid(shade), cmap="cividis", vmin=0, vmax=1)
    for (row, column), value in np.ndenumerate(values):
        if math.isnan(value):
            text = "lost" if (ys[row], xs[column]) in cells else ""
        else:
            text = f"{value:.1f}" if is_score else canvas.scientific(value)
        colour = "white" if shade[row, column] < 0.55 else "black"
        size = 6.5 if len(xs) < 5 else 5
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", size=size, color=colour)
    x_labels = _labels(points, x_key, xs)
    axes.set_xticks(np.arange(len(xs)) + 0.5, x_labels)
    axes.set_yticks(np.arange(len(ys)) + 0.5, _labels(points, y_key, ys))
    if sum(map(len, x_labels)) > 22:
        axes.tick_params(axis="x", labelrotation=45)
    axes.set(xlabel=canvas.name(x_key), ylabel=canvas.name(y_key))
    axes.grid(False)


def _levels(points: Sequence[Point], key: str) -> list[str]:
    """The values that were tried: numbers in their order, then anything else."""
    tried = {_value(point, key): point.hyperparameters.get(key) for point in points}
    numbers = {text: value for text, value in tried.items() if isinstance(value, int | float)}
    return sorted(tried, key=lambda text: (numbers.get(text, math.inf), text))


def _labels(points: Sequence[Point], key: str, levels: list[str]) -> list[str]:
    tried = {_value(point, key): point.hyperparameters.get(key) for point in points}
    return [
        canvas.scientific(value)
        if isinstance(value, float) and abs(value) < 0.01
        else canvas.name(wording.setting(value), 14)
        for value in (tried[level] for level in levels)
    ]


def tuning_charts(group: Group, palette: Palette) -> Iterator[Chart]:
    searches = ranked(group.runs)
    yield from _sensitivity(searches, palette)
    for (task, method), trials in searches.items():
        points = [Point(trial.hyperparameters, _shown(trial)) for trial in trials]
        title = f"{METHODS.get(method, method)} on {TASKS.get(task, task)}: {_quantity(trials[0])}"
        for figure in heat_maps(points, trials[0].select_by == "dev_score", title):
            caption = "The best trial with each pair of values. Within a panel, brighter is better."
            if any(math.isnan(trial.value) for trial in trials):
                caption += " Lost: no trial there finished on every seed."
            yield Chart(f"grid-{task}-{method}", f"Grid: {method} on {task}", caption, figure)


def _quantity(trial: Trial) -> str:
    if trial.select_by == "dev_score":
        return "dev score (%)"
    return "objective" if trial.runs[0].is_objective else "dev loss"


def _shown(trial: Trial) -> float:
    return float(drawable(trial.value)) * (100 if trial.select_by == "dev_score" else 1)


def _sensitivity(searches: dict[tuple[str, str], list[Trial]], palette: Palette) -> Iterator[Chart]:
    rated = {
        key: own
        for key, trials in searches.items()
        if (own := [trial for trial in trials if _is_positive(trial.hyperparameters.get("lr"))])
    }
    by_task = group_by(rated, lambda key: (key[0], _quantity(rated[key][0])))
    if not by_task:
        return
    figure, panels = canvas.panels(len(by_task), 2.8)
    for axes, ((task, quantity), keys) in zip(panels, by_task.items(), strict=True):
        any_lost = False
        for place, key in enumerate(keys):
            style = palette.style(key[1])
            rates = group_by(rated[key], lambda trial: trial.hyperparameters["lr"])
            best = {rate: _shown(trials[0]) for rate, trials in sorted(rates.items())}
            axes.plot(list(best), list(best.values()), **style)
            lost = [rate for rate, value in best.items() if math.isnan(value)]
            any_lost |= bool(lost)
            # On the edge, one above the other: they have no value, and often share a rate.
            heights = [0.03 + 0.035 * place] * len(lost)
            edge = axes.get_xaxis_transform()
            axes.plot(lost, heights, "x", color=style["color"], markersize=4, transform=edge)
        canvas.log_axis(axes, "x")
        if quantity != "dev score (%)":
            canvas.log_axis(axes, "y")
        if any_lost:
            _leave_room_below(axes, 0.03 + 0.035 * len(keys))
        axes.set(title=canvas.name(TASKS.get(task, task)), xlabel="learning rate", ylabel=quantity)
    canvas.legend(
        figure, {METHODS.get(method, method): palette.style(method) for _, method in rated}
    )
    caption = (
        "The best trial at each learning rate, over the other hyperparameters. × at the bottom: "
        "no trial at that rate finished on every seed."
    )
    yield Chart("sensitivity", "Tuning sensitivity", caption, figure)


def _leave_room_below(axes: Axes, share: float) -> None:
    """Keep the curves above the marks of lost trials, which could be taken for values."""
    scale, (low, high) = axes.yaxis.get_transform(), axes.get_ylim()
    bottom, top = scale.transform(np.array([low, high]))
    lower = bottom - (top - bottom) * share / (1 - min(share, 0.6))
    axes.set_ylim(scale.inverted().transform(np.array([lower]))[0], high)
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    axes.set_yticks(ticks)


def _is_positive(value: Any) -> bool:
    return isinstance(value, int | float) and value > 0

"""Grids of hyperparameters as heat maps."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zobench.results import wording
from zobench.results.report import canvas
from zobench.results.run import canonical, group_by
from zobench.results.trials import is_rate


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

"""The figures of a tuning run: sensitivity to the learning rate, and grids as heat maps."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from zobench.results.analysis.grouping import Group
from zobench.results.report import canvas
from zobench.results.report.canvas import Chart, drawable
from zobench.results.report.heat_maps import Point, heat_maps
from zobench.results.report.palette import Palette
from zobench.results.run import group_by
from zobench.results.trials import Trial, ranked
from zobench.results.wording import METHODS, TASKS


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

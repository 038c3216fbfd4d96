"""python recipes/paper_curve.py results/NAME: draw its runs beside the ConMeZO paper's curve."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.transforms import offset_copy

import zobench
from zobench.results.analysis.published import read_published
from zobench.results.report import canvas
from zobench.results.report.palette import Palette
from zobench.results.run import Run
from zobench.results.store import load_runs

_PAPER_RATE = 1e-6
_NAMES = {"conmezo": "ConMeZO", "mezo": "MeZO"}
# In points. Both methods' marks and both curves meet at step 3,000, and would hide each other.
_SIDESTEP = {"conmezo": 5, "mezo": -5}


def paper_curve(runs: Sequence[Run]) -> canvas.Chart:
    """At another rate, the paper's points are also drawn where they would lie if a rate only
    rescaled time."""
    figure, (axes,) = canvas.panels(1, 2.8)
    paper, palette = read_published(Path("paper")).figures, Palette([])
    legend: dict[str, dict[str, Any]] = {}
    for run in sorted(runs, key=lambda run: run.info.method):
        info, rate = run.info, run.info.hyperparameters["lr"]
        place = "at-step", info.model, info.task, info.method
        points = [p for p in paper if (p.reading, p.model, p.task, p.method) == place]
        if not points:
            raise zobench.UsageError(f"The paper has no curve of {info.method} on {info.task}.")
        name, style = _NAMES[info.method], palette.style(info.method) | {"marker": "."}
        label = f"{name} at {canvas.scientific(rate)}, ours"
        axes.plot(run.curve["step"], 100 * run.curve["test_score"], label=label, **style)
        legend[label] = style
        aside = offset_copy(axes.transData, figure, x=_SIDESTEP[info.method], units="points")
        for factor in dict.fromkeys([1.0, rate / _PAPER_RATE]):
            marks = palette.style(info.method) | {"linestyle": "none", "markersize": 5}
            label = f"{name} at {canvas.scientific(_PAPER_RATE)}, published"
            if factor != 1:
                label += f", steps divided by {factor:g}"
                marks["markerfacecolor"] = "white"
            shown = [p for p in points if p.steps / factor <= info.limit]
            means, deviations = [100 * p.mean for p in shown], [100 * p.std for p in shown]
            steps = [p.steps / factor for p in shown]
            axes.errorbar(steps, means, deviations, capsize=2, transform=aside, **marks)
            # Marks that were moved aside do not count towards the limits.
            for step, mean, deviation in zip(steps, means, deviations, strict=True):
                axes.update_datalim([(step, mean - deviation), (step, mean + deviation)])
            legend[label] = marks
    axes.set(xlabel="steps", ylabel="test accuracy (%)")
    canvas.legend(figure, legend)
    return canvas.Chart("paper-curve", "", "", figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python recipes/paper_curve.py")
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    try:
        with canvas.house_style():
            chart = paper_curve(load_runs([folder]))
            (folder / f"{chart.name}.png").write_bytes(chart.render()[0])
    except zobench.ZobenchError as error:
        parser.exit(2, f"error: {error}\n")

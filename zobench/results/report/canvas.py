"""What all figures share: style, panels, axes, legends and files."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from PIL import Image

from zobench.results.analysis.leaderboard import MethodRow
from zobench.results.wording import one_line

WIDTH_INCHES, COLUMN_INCHES = 7.0, 3.3
# Beyond this a log axis overflows, and the run has diverged in all but name.
LARGEST_DRAWN = 1e100

_STYLE: dict[str, Any] = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "figure.dpi": 170,
    # A dollar sign in a name is a dollar sign.
    "text.parse_math": False,
    # Publishers refuse Type 3 fonts.
    "pdf.fonttype": 42,
}


@dataclass
class Chart:
    name: str
    title: str
    caption: str
    figure: Figure

    def render(self) -> tuple[bytes, bytes]:
        """As PNG and as PDF."""
        png, pdf = io.BytesIO(), io.BytesIO()
        canvas = FigureCanvasAgg(self.figure)
        canvas.draw()
        image = _with_palette(np.asarray(canvas.buffer_rgba()))
        image.save(png, "PNG", dpi=(self.figure.dpi, self.figure.dpi))
        self.figure.set_layout_engine("none")  # Laying out is the slow part, and it is done.
        self.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return png.getvalue(), pdf.getvalue()


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and render inside this, so that the user's matplotlibrc has no say."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The page spells out a name that the font cannot.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def panels(
    count: int, height: float, sharey: bool = False, most_columns: int = 3
) -> tuple[Figure, list[Axes]]:
    """``count`` panels of ``height`` inches."""
    columns = 2 if count == 4 else min(count, most_columns)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH_INCHES, rows * height), layout="constrained")
    axes = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend(figure: Figure, styles: Mapping[str, dict[str, Any]]) -> None:
    """Below the panels, which keep their height."""
    labels = [name(label, 60) for label in styles]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = max(1, min(len(labels), int(15 * figure.get_figwidth()) // (longest + 9)))
    lines = math.ceil(len(labels) / columns) * max(label.count("\n") + 1 for label in labels)
    figure.set_figheight(figure.get_figheight() + 0.17 * lines + 0.1)
    handles = [Line2D([], [], **style) for style in styles.values()]
    drawn = figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, handlelength=2.6
    )
    for text, style in zip(drawn.get_texts(), styles.values(), strict=True):
        text.set_fontweight("bold" if "zorder" in style else "normal")  # as its line stands out


def name_rows(axes: Axes, rows: Sequence[MethodRow]) -> None:
    axes.set_yticks(range(len(rows)), [name(row.name) for row in rows])
    for label, row in zip(axes.get_yticklabels(), rows, strict=False):  # inner panels have none
        label.set_fontweight("bold" if row.is_users else "normal")
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")


def row_height(rows: Sequence[MethodRow]) -> float:
    wrapped = any("\n" in name(row.name) for row in rows)
    return 0.8 + (0.3 if wrapped else 0.19) * len(rows)


def say(axes: Axes, position: int, text: str) -> None:
    """In place of a row's mark."""
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    where = axes.get_yaxis_transform()
    axes.text(0.03, position, text, transform=where, va="center", size=7, color="#555", bbox=box)


def reference_line(axes: Axes, which: Literal["x", "y"], value: float, label: str) -> None:
    (axes.axvline if which == "x" else axes.axhline)(
        value, color="#777", linestyle="--", linewidth=0.8
    )
    text: dict[str, Any] = {
        "size": 6.5,
        "color": "#555",
        "textcoords": "offset points",
        "zorder": 6,
    }
    text["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.75}
    if which == "x":
        axes.annotate(
            label, (value, 0), (2, 2), xycoords=axes.get_xaxis_transform(), rotation=90, **text
        )
    else:
        axes.annotate(
            name(label, 40), (0, value), (2, 2), xycoords=axes.get_yaxis_transform(), **text
        )


def name(text: str, width: int = 30) -> str:
    return textwrap.fill(one_line(text), width, max_lines=2, placeholder="…")


def linear_axis(axes: Axes, which: Literal["x", "y"]) -> None:
    """Few and short tick labels: 20k for 20000."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _short(value)))


def log_axis(axes: Axes, which: Literal["x", "y"]) -> None:
    """Call after drawing. An axis with nothing positive on it stays linear."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_data_interval()
    if not high > 0:
        return
    axes.set(**{f"{which}scale": "log"})
    span = high / (low if low > 0 else axis.get_minpos())
    if span < 4:
        axis.set_major_locator(MaxNLocator(3))
    else:
        steps = (1.0, 3.0) if span < 50 else (1.0,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=5 if which == "x" else 8))
    plain = low >= 0.01 and high < 1000
    axis.set_major_formatter(FuncFormatter(lambda value, _: scientific(value, plain)))
    axis.set_minor_formatter(NullFormatter())
    axis.set_minor_locator(LogLocator(subs=(1.0,), numticks=2))


def scientific(value: float, plain_if_short: bool = True) -> str:
    if (plain_if_short and 0.01 <= abs(value) < 1000) or value in (0, 1):
        return f"{value:.3g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def drawable(values: Any) -> np.ndarray:
    """With gaps in place of what no axis can hold."""
    array = np.asarray(values, float)
    return np.where(np.abs(array) < LARGEST_DRAWN, array, np.nan)


def _short(value: float) -> str:
    for size, suffix in ((1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def _with_palette(rgba: np.ndarray) -> Image.Image:
    """A third of the size. The commonest colours stay exact, where Pillow would tint the bands."""
    packed = rgba.view(np.uint32)[..., 0]
    colours, counts = np.unique(packed, return_counts=True)
    rgb = colours.view(np.uint8).reshape(-1, 4)[:, :3].astype(np.float32)
    palette = rgb[np.argsort(-counts, kind="stable")[:256]]
    nearest = ((palette**2).sum(axis=1) - 2 * rgb @ palette.T).argmin(axis=1).astype(np.uint8)
    image = Image.fromarray(nearest[np.searchsorted(colours, packed)])
    image.putpalette(palette.astype(np.uint8).tobytes())
    return image

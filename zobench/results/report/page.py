"""The report: one HTML page that needs no other file, and its figures as PNG and PDF."""

import base64
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources
from pathlib import Path

from zobench.errors import UsageError
from zobench.files import atomic_path
from zobench.results import wording
from zobench.results.analysis.grouping import Group
from zobench.results.analysis.leaderboard import Leaderboard
from zobench.results.analysis.published import PublishedResults
from zobench.results.report.canvas import Chart, house_style
from zobench.results.report.charts import has_curves, leaderboard_charts
from zobench.results.report.palette import Palette
from zobench.results.report.speedup_charts import speedup_chart
from zobench.results.report.tuning_charts import tuning_charts
from zobench.results.tables import layout, speedups
from zobench.results.tables.conclusion import conclusions
from zobench.results.tables.markup import escape_html, to_html

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" \
content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; \
script-src 'unsafe-inline'">
<title>zobench report</title>
<style>
{style}</style>
</head>
<body>
<h1>zobench report</h1>
{body}
<script>
{script}</script>
</body>
</html>
"""


def write_report(
    boards: Sequence[Leaderboard],
    searches: Sequence[Group],
    against: PublishedResults | None,
    out: Path,
    only: str | None,
) -> Path:
    only = None if only == "all" else only
    page = out if out.suffix.lower() in (".html", ".htm") else out / "index.html"
    for folder in [page.parent / "figures", *page.parents]:
        if folder.is_file():
            raise UsageError(
                f"{folder} is a file, and the report needs a folder there. Choose another --out."
            )
    groups = [*(board.group for board in boards), *searches]
    palette = Palette(run.info.method for group in groups for run in group.runs)
    gallery = _Gallery(page.parent / "figures")
    sections: list[tuple[str, list[str]]] = []
    with house_style():
        for number, board in enumerate(boards, 1):
            prefix = f"{number}-" if len(boards) > 1 else ""
            figures = gallery.add(leaderboard_charts(board, palette, only), prefix)
            tables = layout.leaderboard_section(board, against, only or "all").tables
            parts = []
            if board.has_speedups and has_curves(board) and only in (None, "speedups"):
                parts.append(_verdict(" ".join(speedups.sentences(board))))
                parts += gallery.add(speedup_chart(board, palette.styles(board.rows)), prefix)
            parts += [
                _verdict(each) for each in conclusions(board) if only in (None, "leaderboard")
            ]
            parts += map(to_html, tables)
            parts += figures
            sections.append((board.group.title, [*parts, *([] if only else _commands(board))]))
        for number, search in enumerate([] if only and boards else searches, 1):
            section = layout.tuning_section(search)
            prefix = f"tuning-{number}-" if len(searches) > 1 else "tuning-"
            figures = gallery.add(tuning_charts(search, palette), prefix)
            sections.append((section.title, [*map(to_html, section.tables), *figures]))
    files = resources.files(__package__)
    style, script = (
        files.joinpath(name).read_text("utf-8") for name in ("page.css", "sortable.js")
    )
    body = "\n".join(_body(sections))
    _write(page, _PAGE.format(style=style, body=body, script=script).encode())
    return page


def _verdict(text: str) -> str:
    return f'<p class="verdict">{escape_html(text)}</p>'


class _Gallery:
    """Saves figures under safe, distinct file names."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.taken: set[str] = set()

    def add(self, charts: Iterable[Chart], prefix: str) -> list[str]:
        return [self._add(chart, prefix) for chart in charts]

    def _add(self, chart: Chart, prefix: str) -> str:
        stem = name = prefix + re.sub("[^a-z0-9]+", "-", chart.name.lower()).strip("-")[:80]
        if name in self.taken:
            name = next(f"{stem}-{n}" for n in range(2, 10**9) if f"{stem}-{n}" not in self.taken)
        self.taken.add(name)
        png, pdf = chart.render()
        _write(self.folder / f"{name}.png", png)
        _write(self.folder / f"{name}.pdf", pdf)
        title = escape_html(chart.title)
        return (
            f'<figure><h3>{title}</h3><img alt="{title}" '
            f'src="data:image/png;base64,{base64.b64encode(png).decode()}">\n'
            f"<figcaption>{escape_html(chart.caption)} Saved as figures/{name}.png and .pdf."
            "</figcaption></figure>"
        )


def _body(sections: Sequence[tuple[str, list[str]]]) -> Iterator[str]:
    if len(sections) > 1:
        yield "<nav><ol>"
        for number, (title, _) in enumerate(sections, 1):
            yield f'<li><a href="#part-{number}">{escape_html(title)}</a></li>'
        yield "</ol></nav>"
    for number, (title, parts) in enumerate(sections, 1):
        yield f'<h2 id="part-{number}">{escape_html(title)}</h2>'
        yield from parts


def _commands(board: Leaderboard) -> Iterator[str]:
    yield "<h3>Commands that rerun each cell</h3>"
    for row in board.rows or [board.zero_shot]:
        yield f"<details><summary>{escape_html(row.label)}</summary><pre>"
        for task, cell in sorted(row.cells.items()):
            used = cell.runs[0].info.hyperparameters if board.rows else {}
            yield escape_html(f"# {task}: {wording.settings(used, used)}".removesuffix(": "))
            for run in cell.runs:
                yield escape_html(run.info.command or f"# seed {run.info.seed}: none was recorded")
        yield "</pre></details>"


def _write(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)

"""Tables of plain text, and as Markdown and HTML. Whatever a user named stays text in both."""

import html
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from tabulate import tabulate

from zobench.results.wording import one_line

TERMINAL_COLUMNS = 120

# Only what could open markup is escaped, since the Markdown is also read raw in a terminal.
_MARKDOWN_ACTIVE = re.compile(r"[\\`*<|~$]|&(?=#?\w+;)|(?<=\])[(:]|(?<![^\W_])_|_(?![^\W_])")
_MARKDOWN_BLOCK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[#>+=-])(?!--[a-z]))")


class Best(str):
    """Text to be set in bold."""


@dataclass
class Table:
    caption: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    labels: int = 1
    """How many leading columns name the row. They are repeated when a wide table is cut."""
    cuts: Sequence[int] | None = None
    """The columns before which a wide table may be cut. None allows any."""
    conclusions: list[str] = field(default_factory=list)


@dataclass
class Section:
    title: str
    tables: list[Table]


def to_markdown(sections: Sequence[Section]) -> str:
    blocks = []
    for section in sections:
        blocks.append("## " + _markdown(section.title).replace("#", r"\#"))
        for table in section.tables:
            blocks.append(_paragraph(table.caption + ":"))
            for header, *rows in cut_to_width(table, TERMINAL_COLUMNS):
                cells = [[_markdown(text) for text in row] for row in rows]
                headers = [_markdown(text) for text in header]
                blocks.append(tabulate(cells, headers, "github", disable_numparse=True))
            if table.notes:
                blocks.append("\n".join(_paragraph(note, "- ") for note in table.notes))
            blocks += map(_paragraph, table.conclusions)
    return "\n\n".join(blocks) + "\n"


def to_html(table: Table) -> str:
    def line(tag: str, row: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape_html(text)}</{tag}>" for text in row) + "</tr>"

    parts = [f"<h3>{escape_html(table.caption)}</h3>"]
    for header, *rows in cut_to_width(table, 150):
        body = "\n".join(line("td", row) for row in rows)
        parts.append(
            f'<div class="scroll"><table><thead>{line("th", header)}</thead>\n'
            f"<tbody>{body}</tbody></table></div>"
        )
    if table.notes:
        items = "".join(f"<li>{escape_html(note)}</li>" for note in table.notes)
        parts.append(f'<ul class="notes">{items}</ul>')
    return "\n".join(parts)


def escape_html(text: str) -> str:
    escaped = html.escape(one_line(text))
    return f"<strong>{escaped}</strong>" if isinstance(text, Best) else escaped


def cut_to_width(table: Table, width: float) -> Iterator[list[list[str]]]:
    """The header and rows, cut into as few pieces side by side as keep within ``width``."""
    if not table.rows:
        return
    lines = [table.header, *table.rows]
    # tabulate pads headings by two, and a column takes three more for its rule.
    widths = [
        max(len(heading) + 2, *(len(_markdown(text)) for text in column)) + 3
        for heading, *column in zip(*lines, strict=True)
    ]
    labels = list(range(table.labels))
    pieces = [list(labels)]
    for start, end in pairwise([*(table.cuts or range(table.labels, len(widths))), len(widths)]):
        columns = list(range(start, end))
        if pieces[-1] != labels and 1 + sum(widths[i] for i in pieces[-1] + columns) > width:
            pieces.append(list(labels))
        pieces[-1] += columns
    for piece in pieces:
        yield [[line[i] for i in piece] for line in lines]


def _markdown(text: str) -> str:
    escaped = _MARKDOWN_ACTIVE.sub(r"\\\g<0>", one_line(text))
    return f"**{escaped}**" if isinstance(text, Best) else escaped


def _paragraph(text: str, bullet: str = "") -> str:
    lines = textwrap.wrap(
        _markdown(text).strip(),
        TERMINAL_COLUMNS - 3,
        break_long_words=False,
        break_on_hyphens=False,
    )
    escaped = (_MARKDOWN_BLOCK.sub(r"\1\\", line) for line in lines)
    return bullet + ("\n" + " " * len(bullet)).join(escaped)

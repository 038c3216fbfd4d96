"""Markdown, LaTeX and HTML. Whatever a user named stays text in each of them."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import pairwise

from tabulate import tabulate

from zobench.results.tables.layout import Best, Section, Table
from zobench.results.wording import one_line

TERMINAL_COLUMNS = 120
# What fits the text block of the article class at \scriptsize.
LATEX_COLUMNS, LATEX_ROWS = 100, 50

# Only what could open markup is escaped, since the Markdown is also read raw in a terminal.
_MARKDOWN_ACTIVE = re.compile(r"[\\`*<|~$]|&(?=#?\w+;)|(?<=\])[(:]|(?<![^\W_])_|_(?![^\W_])")
_MARKDOWN_BLOCK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[#>+=-]))")

_LATEX = (
    {c: "\\" + c for c in "&%$#_{}"}
    | {c: f"$\\{unicodedata.name(c).split()[-1].lower()}$" for c in "αβγδεηθμνπρστφω"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''", "`": r"\`{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "–": "--", "—": "---", "’": "'", "ß": r"\ss{}"}
    | {"▼": r"$\downarrow$"}
    | {"±": r"$\pm$", "≈": r"$\approx$", "×": r"$\times$", "·": r"$\cdot$", "′": "$'$"}
)
_LATEX_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True)
)


def to_markdown(sections: Sequence[Section]) -> str:
    blocks = []
    for section in sections:
        blocks.append("## " + _markdown(section.title).replace("#", r"\#"))
        for table in section.tables:
            blocks.append(_paragraph(table.caption + ":"))
            for header, *rows in _cut(table, TERMINAL_COLUMNS):
                cells = [[_markdown(text) for text in row] for row in rows]
                headers = [_markdown(text) for text in header]
                blocks.append(tabulate(cells, headers, "github", disable_numparse=True))
            if table.notes:
                blocks.append("\n".join(_paragraph(note, "- ") for note in table.notes))
            blocks += map(_paragraph, table.conclusions)
    return "\n\n".join(blocks) + "\n"


def to_latex(sections: Sequence[Section]) -> str:
    lines = [r"% Needs \usepackage{booktabs}."]
    for section in sections:
        lines += ["", rf"\subsection*{{{_latex(section.title)}}}"]
        for table in section.tables:
            lines += ["", rf"\noindent {_latex(table.caption)}.\par\nopagebreak"]
            for header, *rows in _cut(table, LATEX_COLUMNS):
                for start in range(0, len(rows), LATEX_ROWS):
                    lines += _tabular(header, rows[start : start + LATEX_ROWS])
            lines += [rf"{{\footnotesize\noindent {_latex(note)}\par}}" for note in table.notes]
            lines += [rf"\noindent {_latex(text)}\par" for text in table.conclusions]
            lines.append(r"\medskip")
    return "\n".join(lines) + "\n"


def to_html(table: Table) -> str:
    def line(tag: str, row: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape_html(text)}</{tag}>" for text in row) + "</tr>"

    parts = [f"<h3>{escape_html(table.caption)}</h3>"]
    for header, *rows in _cut(table, 150):
        body = "\n".join(line("td", row) for row in rows)
        parts.append(
            f'<div class="scroll"><table><thead>{line("th", header)}</thead>\n'
            f"<tbody>{body}</tbody></table></div>"
        )
    parts += [f'<p class="verdict">{escape_html(text)}</p>' for text in table.conclusions]
    if table.notes:
        items = "".join(f"<li>{escape_html(note)}</li>" for note in table.notes)
        parts.append(f'<ul class="notes">{items}</ul>')
    return "\n".join(parts)


def escape_html(text: str) -> str:
    escaped = html.escape(one_line(text))
    return f"<strong>{escaped}</strong>" if isinstance(text, Best) else escaped


def _cut(table: Table, width: int) -> Iterator[list[list[str]]]:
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


def _tabular(header: list[str], rows: list[list[str]]) -> list[str]:
    def line(row: list[str]) -> str:
        return " & ".join(map(_latex, row)) + r" \\"

    return [
        r"\begin{center}\scriptsize\setlength{\tabcolsep}{4pt}",
        rf"\begin{{tabular}}{{{'l' * len(header)}}}",
        *[r"\toprule", line(header), r"\midrule", *map(line, rows), r"\bottomrule"],
        r"\end{tabular}",
        r"\end{center}",
    ]


def _latex(text: str) -> str:
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", one_line(text))))
    if "--" in text:  # As in an option, not a dash.
        escaped = re.sub("-(?=-)", "-{}", escaped)
    escaped = re.sub(r"(^|[ ]|\{\[\})-(?=\d)", r"\1$-$", escaped)
    return rf"\textbf{{{escaped}}}" if isinstance(text, Best) else escaped


def _latex_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    base, *accents = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(accents) == 1 and accents[0] in _LATEX_ACCENTS:
        return f"\\{_LATEX_ACCENTS[accents[0]]}{{{base}}}"
    # pdflatex stops at a character that its fonts lack.
    return f"{{[}}U+{ord(character):04X}{{]}}"

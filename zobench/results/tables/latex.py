"""LaTeX that needs booktabs alone. Whatever a user named stays text."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

from zobench.results.tables.markup import Best, Section, Table, cut_to_width
from zobench.results.wording import one_line

# In characters: one of a paper's two columns at \small and at \scriptsize, and the whole page.
_ROOMY, _COLUMN, _PAGE = 44, 60, 110
_MOST_ROWS = 40
_SPREAD = re.compile(r" ± (\S+)( [▼≈])?")
_NUMBER = re.compile(r"([-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?)((?: [±▼≈(\[?].*)?)")
_SYMBOLS = "ell leq geq neq infty nabla partial rightarrow leftarrow uparrow downarrow in sim div "
_SYMBOLS += "oplus otimes sum mu epsilon phi"
_LETTERS = "o O ae AE oe OE l L i S ldots"


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")  # Unicode's spelling
    return name.capitalize() if letter.isupper() else name.lower()


_LATEX = (
    {c: "\\" + c for c in "&%$#_{}"}
    | {c: f"$\\{_greek(c)}$" for c in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    | {c: f"$\\{name}$" for c, name in zip("ℓ≤≥≠∞∇∂→←↑↓∈∼÷⊕⊗∑µϵϕ", _SYMBOLS.split(), strict=True)}
    | {c: f"\\{name}{{}}" for c, name in zip("øØæÆœŒłŁı§…", _LETTERS.split(), strict=True)}
    | {c: f"$^{digit}$" for digit, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {c: f"$_{digit}$" for digit, c in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {"“": "``", "”": "''", "‘": "`", "−": "$-$", "°": r"$^\circ$", "√": r"$\surd$"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''", "`": r"\`{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "–": "--", "—": "---", "’": "'", "ß": r"\ss{}"}
    | {"▼": r"$\downarrow$", "†": r"$^\dagger$"}
    | {"±": r"$\pm$", "≈": r"$\approx$", "×": r"$\times$", "·": r"$\cdot$", "′": "$'$"}
)
_LATEX_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True)
)


def to_latex(sections: Sequence[Section], part: str | None = None) -> str:
    """With ``part``, each table is a float with a label, sized for a paper of two columns."""
    tables = [(section, table) for section in sections for table in section.tables]
    lines = [r"% Needs \usepackage{booktabs}."]
    for number, (section, table) in enumerate(tables, 1):
        caption = _latex(f"{table.caption}. {section.title}." if section.title else table.caption)
        if part:
            kind = "table" if fits_a_column(table) else "table*"
            label = f"tab:zobench-{part}" + (f"-{number}" if len(tables) > 1 else "")
            head = rf"\begin{{{kind}}}[t]\centering\caption{{{caption}}}\label{{{label}}}"
        else:
            kind, head = "center", rf"\begin{{center}}{caption}\par\nopagebreak"
        size = r"\small" if width(table) <= _ROOMY else r"\scriptsize"
        lines += ["", head, rf"\smallskip{size}\renewcommand{{\arraystretch}}{{1.25}}"]
        lines.append(r"\setlength{\tabcolsep}{2.5pt}")
        for header, *rows in cut_to_width(table, math.inf if fits_a_column(table) else _PAGE):
            for start in range(0, len(rows), _MOST_ROWS):
                lines += _tabular(header, rows[start : start + _MOST_ROWS], table.labels)
        if notes := " ".join([*table.notes, *table.conclusions]):
            lines.append(rf"\parbox{{\linewidth}}{{\scriptsize {_latex(notes)}}}")
        lines.append(rf"\end{{{kind}}}")
    return "\n".join(lines) + "\n"


def width(table: Table) -> int:
    """In characters, with spreads set as subscripts and long headings on two lines."""
    cells = [[_SPREAD.sub(r"\1", text) for text in row] for row in table.rows]
    columns = zip(table.header, *cells, strict=True)
    return sum(1 + max(map(len, [*_broken(heading), *texts])) for heading, *texts in columns)


def fits_a_column(table: Table) -> bool:
    return width(table) <= _COLUMN


def _broken(heading: str) -> list[str]:
    """A long heading as two lines, which keeps its column narrow."""
    places = [match.end() for match in re.finditer(r"[-+ ](?=\w{2})", heading)]
    if len(heading) < 9 or not places:
        return [heading]
    place = min(places, key=lambda place: abs(2 * place - len(heading)))
    return [heading[:place].rstrip(), heading[place:]]


def _tabular(header: list[str], rows: list[list[str]], labels: int) -> list[str]:
    """Each value takes two columns, which meet at its decimal point."""

    def centred(text: str) -> str:
        lines = r"\\".join(map(_latex, _broken(text) if text in header else [text]))
        return rf"\multicolumn{{2}}{{c}}{{\shortstack{{{lines}}}}}"

    def value(text: str) -> str:
        if not (match := _NUMBER.fullmatch(text)):
            return centred(text)
        whole, point, decimals = match[1].partition(".")
        halves, rest = [_latex(whole), point + decimals], _latex(match[2])
        if spread := _SPREAD.match(match[2]):
            mark = rf"\rlap{{$^{{{_latex(spread[2]).strip(' $')}}}$}}" if spread[2] else ""
            rest = rf"{mark}$_{{\pm\mathrm{{{spread[1]}}}}}$" + _latex(match[2][spread.end() :])
        if isinstance(text, Best):
            halves = [rf"\textbf{{{half}}}" for half in halves]
        return " & ".join(halves) + rest

    def line(row: list[str], show: Callable[[str], str]) -> str:
        return " & ".join([*map(_latex, row[:labels]), *map(show, row[labels:])]) + r" \\"

    columns = "l" * labels + "r@{}l" * (len(header) - labels)
    body = [line(row, value) for row in rows]
    head = [rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", r"\toprule", line(header, centred)]
    return [*head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}\par\smallskip"]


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

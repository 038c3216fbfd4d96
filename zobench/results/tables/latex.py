"""LaTeX that needs booktabs alone. Whatever a user named stays text."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

from zobench.results.tables.markup import Best, Section, Table, cut_to_width
from zobench.results.wording import one_line

# What fits the text block of the article class at \scriptsize.
LATEX_COLUMNS, LATEX_ROWS = 100, 50
_COLUMN_POINTS = 225  # one of the two columns of the article class, which venues rarely undercut
_PAGE_CHARACTERS = 135  # as `cut_to_width` counts them
# How much wider text is at each size than at \scriptsize.
_SIZES = {r"\small": 1.17, r"\footnotesize": 1.08, r"\scriptsize": 1.0}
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


def to_latex(sections: Sequence[Section]) -> str:
    lines = [r"% Needs \usepackage{booktabs}."]
    for section in sections:
        lines += ["", rf"\subsection*{{{_latex(section.title)}}}"]
        for table in section.tables:
            lines += ["", rf"\noindent {_latex(table.caption)}.\par\nopagebreak"]
            for header, *rows in cut_to_width(table, LATEX_COLUMNS):
                for start in range(0, len(rows), LATEX_ROWS):
                    lines += _tabular(header, rows[start : start + LATEX_ROWS])
            lines += [rf"{{\footnotesize\noindent {_latex(note)}\par}}" for note in table.notes]
            lines += [rf"\noindent {_latex(text)}\par" for text in table.conclusions]
            lines.append(r"\medskip")
    return "\n".join(lines) + "\n"


def to_latex_floats(sections: Sequence[Section], part: str) -> str:
    """Each table as a float with a caption and a label, sized for a paper of two columns."""
    tables = [(section, table) for section in sections for table in section.tables]
    lines = [r"% Needs \usepackage{booktabs}."]
    for number, (section, table) in enumerate(tables, 1):
        size = next(
            (size for size, factor in _SIZES.items() if factor * points(table) <= _COLUMN_POINTS),
            None,
        )
        kind = "table" if size else "table*"
        caption = f"{table.caption}. {section.title}." if section.title else table.caption
        label = f"tab:zobench-{part}" + f"-{number}" * (len(tables) > 1)
        lines += [rf"\begin{{{kind}}}[t]", r"\centering", rf"\caption{{{_latex(caption)}}}"]
        lines += [
            rf"\label{{{label}}}\smallskip\renewcommand{{\arraystretch}}{{1.25}}",
            (size or r"\scriptsize") + r"\setlength{\tabcolsep}{2.5pt}",
        ]
        for header, *rows in cut_to_width(table, math.inf if size else _PAGE_CHARACTERS):
            lines += [*_aligned_tabular(header, rows, table.labels), r"\par\smallskip"]
        if table.notes:
            notes = _latex(" ".join(table.notes))
            lines.append(rf"\parbox{{\linewidth}}{{\scriptsize {notes}}}")
        lines.append(rf"\end{{{kind}}}")
    return "\n".join(lines) + "\n"


def points(table: Table) -> float:
    """About how wide it is at the smallest size."""

    def width(text: str) -> float:
        text = _SPREAD.sub(lambda spread: "0" * (len(spread[1]) + 1), text)
        return sum(
            6.2 if c.isupper() or c in "+%m" else 2.6 if c in " .,[]il" else 4.1 for c in text
        )

    columns = zip(table.header, *table.rows, strict=True)
    return sum(max(map(width, [*_broken(head), *texts])) + 5 for head, *texts in columns) - 5


def fits_a_column(table: Table) -> bool:
    return points(table) <= _COLUMN_POINTS


def _broken(heading: str) -> list[str]:
    """A long heading as two lines, which keeps its column narrow."""
    places = [match.end() for match in re.finditer(r"[-+ ](?=\w{2})", heading)]
    if len(heading) < 9 or not places:
        return [heading]
    place = min(places, key=lambda place: abs(2 * place - len(heading)))
    return [heading[:place].rstrip(), heading[place:]]


def _aligned_tabular(header: list[str], rows: list[list[str]], labels: int) -> list[str]:
    """Each value takes two columns, which meet at its decimal point."""

    def centred(text: str) -> str:
        return rf"\multicolumn{{2}}{{c}}{{{_latex(text)}}}"

    def heading(text: str) -> str:
        lines = r"\\".join(map(_latex, _broken(text)))
        return (
            rf"\multicolumn{{2}}{{c}}{{\shortstack{{{lines}}}}}"
            if text not in _broken(text)
            else centred(text)
        )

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
    head = [rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", r"\toprule", line(header, heading)]
    return [*head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]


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

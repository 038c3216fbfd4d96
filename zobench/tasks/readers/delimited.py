"""CSV and TSV, as spreadsheets save them and as GLUE publishes them."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product

from zobench.errors import UsageError
from zobench.tasks import limits
from zobench.tasks.readers.table import (
    HEADER_SEARCH_ROWS,
    DataTable,
    MissingColumnError,
    Wanted,
    find_columns,
    header_merit,
    require_row_count,
)
from zobench.tasks.reward import WHOLE_ROW
from zobench.tasks.spec import DataSpec

_DELIMITERS = ",\t;|"
_LINE = re.compile(r"[^\n]+\n?|\n")


@dataclass(frozen=True)
class _Header:
    line: int
    """0 if the file has none."""
    names: Sequence[str]
    delimiter: str
    padded: bool = False
    """Every delimiter is followed by a space."""
    quoted: bool = False


def read_delimited(text: str, name: str, wanted: Wanted, options: DataSpec) -> DataTable:
    # The limit is global, so it is only ever raised. Doubled, to leave the refusal to validation.
    csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.MAX_TEXT_CHARACTERS))
    header = _find_header(text, wanted, options)
    try:
        found = find_columns(wanted, header.names, f"{name}, line {header.line or 1}")
    except MissingColumnError as error:
        hint = "A file without a header needs data.column_names."
        raise MissingColumnError(f"{error} {hint}") from None
    quoted = options.quoted
    if quoted is None:
        quoted = header.delimiter != "\t" or header.quoted or _tsv_is_quoted(text, header)

    width = max(i for i, column in enumerate(header.names) if column.strip()) + 1
    needed = max(found.values(), default=0) + 1
    # GLUE's SNLI has one to five annotators' labels a row, whatever the header says.
    gold_is_last = header.names[width - 1] == "gold_label" and "label1" in header.names
    positions: list[int] = []
    table = DataTable(name, {field: [] for field in found}, positions)
    targets = [(table.columns[field], position) for field, position in found.items()]
    spanning: dict[int, list[str]] = {}
    for line, cells in _rows(text, name, header, quoted):
        if not any(map(str.strip, cells)):
            continue
        if gold_is_last and len(cells) > header.names.index("label1"):
            gold = next(cell for cell in reversed(cells) if cell.strip())
            cells = [*(cells + [""] * width)[: width - 1], gold]
        if len(cells) < needed or any(map(str.strip, cells[width:])):
            raise UsageError(
                f"{name}, line {line}: the row has {len(cells)} cell(s) for {width} named columns. "
                f"Complete or delete it; a text with {header.delimiter!r} or a line break in it "
                "must be in double quotes."
            )
        for column, position in targets:
            column.append(cells[position])
        if WHOLE_ROW in wanted:
            table.add_whole_row(header.names, cells)
        positions.append(line)
        if quoted and "\n" in (joined := header.delimiter.join(cells[:width])):
            spanning[line] = joined.split("\n")
        require_row_count(len(positions), name)
    if spanning and options.quoted is None:
        _refuse_swallowed_rows(table, found, spanning, header.delimiter, width)
    return table


def header_and_rows(text: str, name: str, wanted: Wanted) -> list[tuple[int, list[str]]]:
    """Each row's line and cells, from the row that names most of ``wanted`` on."""
    header = replace(_find_header(text or "\n", wanted, DataSpec()), padded=True)
    return [(header.line, list(header.names)), *_rows(text, name, header, quoted=True)]


def _refuse_swallowed_rows(
    table: DataTable,
    found: dict[str, int],
    spanning: dict[int, list[str]],
    delimiter: str,
    width: int,
) -> None:
    """Two stray quotes make one valid cell of all the rows between them."""
    distinct = {at: set(map(str.strip, table.columns[field])) for field, at in found.items()}
    # Such as the labels, which tell a row from a line of prose with a comma in it.
    repeating = {at: seen for at, seen in distinct.items() if 2 * len(seen) <= len(table.positions)}

    def are_rows(lines: list[str]) -> bool:
        rows = [line.split(delimiter) for line in lines if line.strip()]
        if len(rows) < 2 or min(map(len, rows)) < width:
            return False
        if max(map(len, rows)) == width and (len(rows) > 2 or not repeating):
            return True
        return any(
            sum(row[at].strip() in seen or row[at - width].strip() in seen for row in rows) > 1
            for at, seen in repeating.items()
        )

    if suspects := [line for line, lines in spanning.items() if are_rows(lines)]:
        first = suspects[0]
        raise UsageError(
            f"{table.name}, line {first}: a quoted cell runs on to line "
            f"{first + len(spanning[first]) - 1} over what look like other rows. If its quote is "
            "stray, remove it or set data.quoted = false. If it is meant, set data.quoted = true."
        )


def _lines(text: str, skip: int = 0) -> Iterator[str]:
    """Lazily, and unlike ``splitlines`` only at ``\\n``: texts hold other separators."""
    return islice((match[0] for match in _LINE.finditer(text)), skip, None)


def _find_header(text: str, wanted: Wanted, options: DataSpec) -> _Header:
    """The first line that names the most wanted columns, under the delimiter that shows them."""
    top = [line.rstrip("\n")[:100_000] for line in islice(_lines(text), HEADER_SEARCH_ROWS)]
    splits = [
        _Header(
            number,
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " ")),
            delimiter,
            padded=0 < line.count(delimiter) == line.count(delimiter + " "),
            quoted=line.startswith('"') or f'{delimiter}"' in line,
        )
        for (number, line), delimiter in product(
            enumerate(top, 1), options.delimiter or _DELIMITERS
        )
    ]
    if options.column_names:
        fitting = [s.delimiter for s in splits if len(s.names) == len(options.column_names)]
        best = max(options.delimiter or "\t;,|", key=fitting.count)
        return _Header(0, options.column_names, best)
    return max(splits, key=lambda header: header_merit(header.names, header.line, wanted))


def _rows(text: str, name: str, header: _Header, quoted: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line and its cells."""
    reader = csv.reader(
        _lines(text, header.line),
        delimiter=header.delimiter,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        skipinitialspace=header.padded,
        strict=True,
    )
    line = header.line + 1
    try:
        for cells in reader:
            yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            raise UsageError(
                f"{name}, line {line}: a cell is longer than the limit of "
                f"{limits.MAX_TEXT_CHARACTERS:,} characters. Shorten it, or close its quote."
            ) from None
        raise UsageError(
            f"{name}, line {line}: a quoted cell is not closed properly ({error}). Double each "
            'quote inside it (""), or set data.quoted = false if quotes are plain text here.'
        ) from None


def _tsv_is_quoted(text: str, header: _Header) -> bool:
    """Whether the writer escaped cells, as Excel and pandas do, or left them raw, as GLUE does."""
    if '"' not in text:
        return False
    lines = _lines(text, header.line)
    escaped = enclosed = False
    only_commas_enclosed = True
    try:
        for _, cells in _rows(text, "", header, quoted=True):
            spanned = 1 + sum(cell.count("\n") for cell in cells)
            raw = [line.rstrip("\n").split("\t") for line in islice(lines, spanned)]
            if spanned > 1 and all(len(row) >= len(header.names) for row in raw):
                return False  # a stray quote swallowed complete rows
            if spanned > 1 or len(raw[0]) > max(len(cells), 1):
                escaped = True
                continue
            for cell, written in zip(cells, raw[0], strict=False):
                if written.lstrip(" " * header.padded).startswith('"'):
                    enclosed = True
                    escaped |= '"' in cell or not cell
                    only_commas_enclosed &= "," in cell or ";" in cell
                elif '"' in written:
                    return False  # a writer that escapes would have enclosed this cell
    except UsageError:
        return False
    # Excel also encloses cells with a comma. No writer encloses just some other cells.
    return escaped or (enclosed and only_commas_enclosed)

"""Spreadsheets, read through calamine."""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import python_calamine as calamine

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
from zobench.tasks.text import read_bytes, require_size

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,8})"[^>/]*>')
_BINARY_EXTENT = re.compile(rb"\x94\x01\x10.{4}(.{4}).{4}(.{4})", re.DOTALL)
_BYTES_PER_CELL = 40  # in calamine, and in the list that it gives


def read_workbook(path: Path, wanted: Wanted, options: DataSpec) -> DataTable:
    """The sheet that ``options`` names, or else the only visible one with the wanted columns."""
    content = read_bytes(path)
    tables, lacking = {}, []
    try:
        _require_modest(content, path)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        for title in _titles(book, path, options.sheet):
            sheet = book.get_sheet_by_name(title)
            if not sheet.height:
                continue
            try:
                tables[title] = _read_sheet(sheet, f"{path}, sheet {title!r}", wanted, options)
            except MissingColumnError as error:
                lacking.append(error)
    except calamine.PasswordError:
        raise UsageError(f"{path} is protected by a password. Save a copy without it.") from None
    except (UsageError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a damaged archive raises anything, even a panic of Rust's
        raise UsageError(
            f"{path} is not a readable workbook ({error}). Open it and save it again as .xlsx; "
            "if it is really text, rename it to .csv."
        ) from None
    if len(tables) > 1:
        raise UsageError(
            f"{path} has the task's columns in the sheets {', '.join(map(repr, tables))}. Choose "
            f'one in the task\'s declaration, as in data.sheet = "{next(iter(tables))}".'
        )
    if not tables and lacking:
        others = " No other visible sheet has the task's columns." if len(lacking) > 1 else ""
        raise MissingColumnError(f"{lacking[0]}{others}")
    if not tables:
        raise UsageError(f"{path} is empty. It needs at least one row.")
    return next(iter(tables.values()))


def _require_modest(content: bytes, path: Path) -> None:
    """calamine holds a sheet's whole rectangle, and ends the process if memory runs out."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return
    most = min(limits.MAX_CELLS, limits.MAX_WORKBOOK_BYTES // _BYTES_PER_CELL)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()), path)
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            rows, columns = _extent(archive.read(name))
            if rows * columns > most:
                raise UsageError(
                    f"{path} has a sheet of {rows:,} rows by {columns:,} columns, over the limit "
                    f"of {most:,} cells. Copy the table into a new workbook."
                )


def _extent(sheet: bytes) -> tuple[int, int]:
    """The last row and column of a sheet of an .xlsx or .xlsb file."""
    if stated := _BINARY_EXTENT.search(sheet[:4096]):
        return int.from_bytes(stated[1], "little") + 1, int.from_bytes(stated[2], "little") + 1
    cells = _FILLED_CELL.findall(sheet)
    letters = max({column for column, _ in cells}, key=lambda name: (len(name), name), default=b"")
    columns = sum((letter - 64) * 26**at for at, letter in enumerate(letters[::-1]))
    return max((int(row) for _, row in cells), default=0), columns


def _titles(book: Any, path: Path, choice: str | int | None) -> list[str]:
    sheets = [each for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
    visible = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
    if choice is None:
        return visible
    key = str(choice).strip().casefold()
    if named := [each.name for each in sheets if each.name.strip().casefold() == key]:
        return named
    if isinstance(choice, int) and 1 <= choice <= len(visible):
        return [visible[choice - 1]]
    raise UsageError(
        f"{path} has no sheet {choice!r}. Give one of {', '.join(map(repr, visible))}, or its "
        "position, counted from 1."
    )


def _read_sheet(sheet: Any, name: str, wanted: Wanted, options: DataSpec) -> DataTable:
    grid = sheet.to_python(skip_empty_area=False)
    _fill_merged(grid, sheet.merged_cell_ranges or ())
    if options.column_names:
        header, names = 0, [""] * sheet.start[1] + list(options.column_names)
    else:
        first = sheet.start[0]
        top = [list(map(_text, row)) for row in grid[first : first + HEADER_SEARCH_ROWS]]
        best = max(range(len(top)), key=lambda at: header_merit(top[at], at, wanted))
        header, names = first + best + 1, top[best]
    found = find_columns(wanted, names, f"{name}, row {header or 1}")
    positions: list[int] = []
    table = DataTable(name, {field: [] for field in found}, positions, unit="row")
    reformatted: dict[str, str] = {}
    for number, row in _filled_rows(grid, header, len(names)):
        for field, position in found.items():
            value = row[position]
            table.columns[field].append(_text(value))
            if isinstance(value, date | time | timedelta) or (type(value) is float and value % 1):
                reformatted.setdefault(
                    field,
                    f"{name}, row {number}: column {field!r} holds a date or a fraction, which is "
                    f"read as {_text(value)!r} however it is shown. Store such cells as text.",
                )
        if WHOLE_ROW in wanted:
            table.add_whole_row(names, list(map(_text, row)))
        positions.append(number)
    require_row_count(len(positions), name)
    table.warnings += reformatted.values()
    return table


def _fill_merged(grid: list[list[Any]], ranges: Any) -> None:
    """A cell merged downwards, such as one label beside several texts, stands in each row."""
    for (top, left), (bottom, _) in ranges:
        if top < len(grid) and left < len(grid[top]):
            for row in grid[top + 1 : bottom + 1]:
                row[left] = grid[top][left]


def _filled_rows(grid: list[list[Any]], header: int, width: int) -> Iterator[tuple[int, list[Any]]]:
    for number, row in enumerate(grid[header:], header + 1):
        if any(str(value).strip() for value in row):
            yield number, row + [""] * (width - len(row))


def _text(value: Any) -> str:
    """As a CSV file would hold it. A spreadsheet stores every number as a float."""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() else f"{value:.15g}"
    if isinstance(value, bool):
        return str(value).upper()
    return str(value).replace("\r\n", "\n").replace("\r", "\n")

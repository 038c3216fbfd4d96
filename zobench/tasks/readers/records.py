"""JSON and JSON Lines, and any other rows that come as dictionaries."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from zobench.errors import UsageError
from zobench.tasks.readers.native import flatten
from zobench.tasks.readers.table import (
    DataTable,
    Wanted,
    excerpt,
    find_columns,
    require_row_count,
)
from zobench.tasks.reward import WHOLE_ROW


class _Number(str):
    """A number as it is written, exactly as it would be in a CSV file."""


_DECODER = json.JSONDecoder(
    parse_int=_Number, parse_float=_Number, parse_constant=lambda _: None, strict=False
)
_NEXT_VALUE = re.compile(r"[^\s\ufeff]")

Keys = tuple[str, ...]


def read_json(text: str, name: str, wanted: Wanted) -> DataTable:
    """Either form is read under either extension: people mix them up."""
    values = _values(text, name)
    line, first = next(values)
    second = next(values, None)
    if second is None and (rows := _rows_of_document(first)) is not None:
        return read_records(enumerate(rows, 1), name, wanted, unit="record")

    def every_value() -> Iterator[tuple[int, Any]]:
        yield line, first
        if second:
            yield second
            yield from values

    return read_records(every_value(), name, wanted, unit="line")


def read_records(
    records: Iterable[tuple[int, Any]], name: str, wanted: Wanted, unit: str
) -> DataTable:
    positions: list[int] = []
    table = DataTable(name, {field: [] for field in wanted}, positions, unit)
    known_layouts: dict[tuple[str, ...], dict[str, Keys]] = {}
    for position, record in records:
        place = f"{name}, {unit} {position}"
        if not isinstance(record, dict):
            raise UsageError(
                f'{place}: expected an object such as {{"text": ...}}, not {excerpt(record)}.'
            )
        if all(value is None or value == "" for value in record.values()):
            continue
        for row in flatten(record, place):
            paths = dict(_paths(row))
            layout = tuple(paths)
            if layout not in known_layouts:
                found = find_columns(wanted, layout, place)
                known_layouts[layout] = {field: paths[layout[i]] for field, i in found.items()}
            for field, path in known_layouts[layout].items():
                table.columns[field].append(follow(row, path))
            if WHOLE_ROW in wanted:
                table.columns[WHOLE_ROW].append(_with_numbers(row))
            positions.append(position)
        require_row_count(len(positions), name)
    return table


def _with_numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_numbers, value))
    return json.loads(value) if isinstance(value, _Number) and len(value) < 4000 else value


def follow(value: Any, path: Keys) -> Any:
    """The value under nested keys. A list of objects gives the list of their values."""
    for key in path:
        if isinstance(value, list):
            value = [item.get(key) if isinstance(item, dict) else None for item in value]
        else:
            value = value.get(key) if isinstance(value, dict) else None
    return value


def _paths(row: dict[str, Any], above: Keys = ()) -> Iterator[tuple[str, Keys]]:
    """Every column of a row, with nested ones as ``outer.inner``."""
    for key, value in row.items():
        path = (*above, key)
        yield ".".join(path), path
        inner = value[0] if isinstance(value, list) and value else value
        if isinstance(inner, dict) and len(path) < 8:
            yield from _paths(inner, path)


def _values(text: str, name: str) -> Iterator[tuple[int, Any]]:
    """Each top-level JSON value with the line that it starts on."""
    line, start, end = 1, 0, 0
    while match := _NEXT_VALUE.search(text, end):
        line += text.count("\n", start, match.start())
        start = match.start()
        try:
            value, end = _DECODER.raw_decode(text, start)
        except json.JSONDecodeError as error:
            begun = f" in the value that starts on line {line}" if error.lineno != line else ""
            raise UsageError(
                f"{name}, line {error.lineno}: not valid JSON{begun} ({error.msg}: "
                f"{excerpt(text[error.pos : error.pos + 20])}). Correct or delete it."
            ) from None
        except RecursionError:
            raise UsageError(f"{name}, line {line}: the JSON is nested too deeply.") from None
        yield line, value
    if not end:
        raise UsageError(f"{name} is empty. It needs at least one row.")


def _rows_of_document(document: Any) -> list[Any] | None:
    """The rows of a file that is one JSON value, or None if that value is itself a row."""
    if isinstance(document, list):
        return document
    if not isinstance(document, dict) or not document:
        return None
    for key in ("data", "rows", "examples", "records"):
        if isinstance(rows := document.get(key), list):
            header = document.get("columns")
            if isinstance(header, list) and all(isinstance(row, list) for row in rows):
                return [dict(zip(map(str, header), row, strict=False)) for row in rows]
            return rows
    # Column by column: pandas' default, and a dumped dictionary of lists.
    columns = list(document.values())
    if all(isinstance(c, dict) and c.keys() == columns[0].keys() for c in columns):
        return [{key: column[i] for key, column in document.items()} for i in columns[0]]
    if all(isinstance(c, list) and len(c) == len(columns[0]) for c in columns):
        return [dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)]
    return None

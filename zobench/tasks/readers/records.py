"""JSON and JSON Lines, with the layouts that TREC, SQuAD and SuperGLUE are published in."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from zobench.errors import UsageError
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
    table = DataTable(name, {field: [] for field in wanted}, positions, unit, has_lists=True)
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
            for field in wanted.keys() - known_layouts[layout].keys() - {WHOLE_ROW}:
                table.columns[field].append(None)
            if WHOLE_ROW in wanted:
                table.columns[WHOLE_ROW].append(with_numbers(row))
            positions.append(position)
        require_row_count(len(positions), name)
    return table


def with_numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(with_numbers, value))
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


Fields = dict[str, Any]
_TREC_LINE = re.compile(r"(?P<label>[A-Za-z]+):(?P<fine_label>\S+)\s(?P<text>.*)")


def trec_records(text: str, name: str) -> Iterator[tuple[int, Fields]]:
    for number, line in enumerate(text.split("\n"), 1):
        if match := _TREC_LINE.fullmatch(line.strip()):
            yield number, match.groupdict()
        elif line.strip():
            raise UsageError(
                f"{name}, line {number}: expected a line such as 'LOC:city Where is it ?'."
            )


def flatten(record: Fields, place: str) -> list[Fields]:
    """The rows in a record: itself, unless it is in one of the nested layouts."""
    passage = record.get("passage")
    if "title" in record and _holds_objects(record.get("paragraphs")):
        layout, rows = "SQuAD", _squad(record)
    elif isinstance(passage, dict) and "questions" in passage:
        layout, rows = "MultiRC", _multirc(passage)
    elif isinstance(passage, dict) and "qas" in record:
        layout, rows = "ReCoRD", _record(passage, record["qas"])
    elif isinstance(target := record.get("target"), dict) and "span1_index" in target:
        layout, rows = "WSC", _wsc(record)
    else:
        return [record]
    try:
        return list(rows)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else str(error)
        raise UsageError(
            f"{place}: this looks like {layout}, but {cause}. Use a labelled file as published."
        ) from None


def _holds_objects(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _squad(article: Fields) -> Iterator[Fields]:
    for paragraph in article["paragraphs"]:
        for question in paragraph["qas"]:
            yield {
                "title": article["title"],
                "context": paragraph["context"],
                "question": question["question"],
                "answers": {"text": [answer["text"] for answer in question["answers"]]},
            }


def _multirc(passage: Fields) -> Iterator[Fields]:
    for question in passage["questions"]:
        for answer in question["answers"]:
            yield {
                "paragraph": passage["text"],
                "question": question["question"],
                "answer": answer["text"],
                "label": answer["label"],
            }


def _wsc(record: Fields) -> Iterator[Fields]:
    """The download capitalises some nouns differently from the text; ``wsc.fixed`` does not."""
    text, target = record["text"], record["target"]
    noun = target["span1_text"]
    if noun not in text:
        from_noun = " ".join(text.split(" ")[int(target["span1_index"]) :])
        if match := re.search(re.escape(noun), f"{from_noun}\n{text}", re.IGNORECASE):
            noun = match[0]
    yield {**record, "span1_text": noun, "span2_text": target["span2_text"]}


def _record(passage: Fields, queries: list[Fields]) -> Iterator[Fields]:
    text = passage["text"]
    spans = sorted((int(span["start"]), int(span["end"])) for span in passage["entities"])
    # A span includes its end.
    entities = list(dict.fromkeys(text[start : end + 1] for start, end in spans))
    for query in queries:
        yield {
            "passage": text,
            "query": query["query"],
            "entities": entities,
            # Sorted as on the Hub, because the first is the one trained on.
            "answers": sorted({answer["text"] for answer in query["answers"]}),
        }

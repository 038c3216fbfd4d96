"""Validating a table. It works column by column, which keeps half a million rows quick."""

import ast
import dataclasses
import hashlib
import json
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from zobench.errors import UsageError
from zobench.tasks import limits
from zobench.tasks.conversations import conversations
from zobench.tasks.hooks import HOOKS
from zobench.tasks.kinds import SKIPPED, class_numbers, label_key
from zobench.tasks.readers.table import DataTable, excerpt, require_row_count
from zobench.tasks.reward import WHOLE_ROW
from zobench.tasks.spec import TaskSpec
from zobench.tasks.text import normalised, require_size

_WRITTEN_LIST = re.compile(r"""\s*\[\s*(["'].*["']\s*)?\]\s*""", re.DOTALL)
_HASH_BLOCK = 4096


@dataclasses.dataclass(frozen=True)
class Rows:
    """One split. A field holds texts, tuples of texts, or class numbers."""

    columns: dict[str, list[Any]]
    files: list[str] = dataclasses.field(compare=False)
    positions: list[int] = dataclasses.field(compare=False)
    """With ``files``, where each row is."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, index: int) -> dict[str, Any]:
        return {field: column[index] for field, column in self.columns.items()}

    def take(self, indices: Sequence[int]) -> "Rows":
        columns = {field: [column[i] for i in indices] for field, column in self.columns.items()}
        return Rows(columns, [self.files[i] for i in indices], [self.positions[i] for i in indices])

    def place(self, index: int) -> str:
        return f"{self.files[index]} {self.positions[index]}"

    def digest(self) -> str:
        digest = hashlib.sha256()
        for column in self.columns.values():
            for start in range(0, len(column), _HASH_BLOCK):
                digest.update(json.dumps(column[start : start + _HASH_BLOCK]).encode())
        return digest.hexdigest()


def validate(tables: Sequence[DataTable], spec: TaskSpec, notes: list[str]) -> Rows:
    """The rows of one split's files. What is odd but usable is appended to ``notes``."""
    fields = [field for field in spec.wanted_columns if field != WHOLE_ROW or spec.reward]
    rows = Rows({field: [] for field in fields}, [], [])
    for table in tables:
        notes += table.warnings
        texts = (value for column in table.columns.values() for value in column)
        require_size(sum(len(text) for text in texts if type(text) is str), table.name)
        part = _validate_table(table, spec, notes)
        for field, values in part.columns.items():
            rows.columns[field] += values
        rows.files.extend(part.files)
        rows.positions.extend(part.positions)
    require_row_count(len(rows), tables[0].name)
    if not len(rows):
        raise UsageError(f"{tables[0].name} has no labelled rows. It needs at least one.")
    return rows


def _validate_table(table: DataTable, spec: TaskSpec, notes: list[str]) -> Rows:
    columns: dict[str, list[Any]] = {}
    left_out: set[int] = set()
    if spec.class_names:
        classes = columns[spec.label_column] = _classes(table, spec)
        left_out.update(row for row, number in enumerate(classes) if number == SKIPPED)
    for field in spec.optional_fields:
        given = table.columns.get(field) or [None] * len(table.positions)
        table.columns[field] = ["" if value is None else value for value in given]
    for field in spec.text_fields:
        columns[field] = _texts(table, field, spec.verbatim, left_out)
    if spec.messages_column:
        columns[spec.messages_column] = conversations(table, spec.messages_column)
    else:
        needed = [field for field in spec.text_fields if field not in spec.optional_fields]
        _check_blanks(table, {f: columns[f] for f in needed or spec.text_fields}, left_out, notes)
    if spec.reward:
        whole = table.columns.get(WHOLE_ROW, [])
        whole = whole if spec.verbatim else list(map(_tidied_within, whole))
        columns[WHOLE_ROW] = [json.dumps(row, default=str, sort_keys=True) for row in whole]
    for field in spec.list_fields:
        columns[field] = _lists(table, field, spec)
        if empty := [row for row, values in enumerate(columns[field]) if not values]:
            notes.append(
                f"{table.place(empty[0])}: {field!r} is an empty list. {len(empty)} such row(s) "
                "are left out."
            )
            left_out.update(empty)
    for field, allowed in HOOKS[spec.hook].allowed.items() if spec.hook else ():
        columns[field] = [label_key(value) for value in columns[field]]
        for row, value in enumerate(columns[field]):
            if value not in allowed and row not in left_out:
                raise UsageError(
                    f"{table.place(row)}: {field!r} is {excerpt(value)}. It must be "
                    f"{' or '.join(allowed)}."
                )
    rows = Rows(columns, [f"{table.name}, {table.unit}"] * len(table.positions), [*table.positions])
    return rows.take([i for i in range(len(rows)) if i not in left_out]) if left_out else rows


def _classes(table: DataTable, spec: TaskSpec) -> list[int]:
    numbers = class_numbers(spec.class_names, spec.label_aliases, spec.skip_labels)
    stored = [label_key(name) for name in table.label_names.get(spec.label_column, ())]
    if all(name in numbers for name in stored):
        # The file says what its integers mean, which outranks the order of the declaration.
        numbers |= {str(integer): numbers[name] for integer, name in enumerate(stored)}
    values = ["" if value is None else str(value) for value in table.columns[spec.label_column]]
    classes = {}
    for value in dict.fromkeys(values):
        key = label_key(value)
        if key not in numbers:
            cause = f"unknown label {excerpt(value)}" if key else "the label is missing"
            known = ", ".join(name for name, number in numbers.items() if number != SKIPPED)
            advice = (
                "Test splits are often unlabelled: use a labelled one, or set skip_labels."
                if key in ("", "-1", "-")
                else "Correct the row, or the task's labels or label_aliases."
            )
            raise UsageError(
                f"{table.place(values.index(value))}: {cause} in column {spec.label_column!r}. "
                f"Expected one of: {known}. {advice}"
            )
        classes[value] = numbers[key]
    return [classes[value] for value in values]


def _texts(table: DataTable, field: str, verbatim: bool, left_out: set[int]) -> list[str]:
    values, limit = table.columns[field], limits.MAX_TEXT_CHARACTERS
    texts = [
        value
        if type(value) is str and value.isascii() and len(value) <= limit
        else ("" if row in left_out else _text(value, table, row, field))
        for row, value in enumerate(values)
    ]
    return texts if verbatim else _tidied(texts)


def _text(value: object, table: DataTable, row: int, field: str) -> str:
    def refusal(problem: str) -> UsageError:
        return UsageError(f"{table.place(row)}: column {field!r} {problem}.")

    if value is None or value != value:  # NaN is how pandas stores a missing value
        raise refusal("has no value. Fill it in or delete the row")
    if isinstance(value, list | dict | bytes):
        raise refusal(f"holds {excerpt(value)}, not text. Name a nested value as in {field}.text")
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if len(text) > limits.MAX_TEXT_CHARACTERS:
        raise refusal(f"is over the limit of {limits.MAX_TEXT_CHARACTERS:,} characters. Shorten it")
    try:
        text.encode()
    except UnicodeEncodeError as error:
        half = ascii(text[error.start])
        raise refusal(f"holds half of a character ({half}), as in a cut emoji. Remove it") from None
    return text


def _tidied(texts: Iterable[str]) -> list[str]:
    return [normalised(text).strip() for text in texts]


def _tidied_within(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tidied_within(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_tidied_within, value))
    return normalised(value).strip() if isinstance(value, str) else value


def _check_blanks(
    table: DataTable, texts: dict[str, list[str]], left_out: set[int], notes: list[str]
) -> None:
    """Published data has the odd empty field, but a row with no text at all is a mistake."""
    blank = {
        field: {row for row, text in enumerate(column) if not text or text.isspace()} - left_out
        for field, column in texts.items()
    }
    if textless := set.intersection(*blank.values()):
        raise UsageError(
            f"{table.place(min(textless))}: column {', '.join(map(repr, blank))} is empty. "
            "Fill it in or delete the row."
        )
    for field, rows in blank.items():
        if rows:
            notes.append(
                f"{table.place(min(rows))}: column {field!r} is empty ({len(rows)} row(s) in all)."
            )


def _lists(table: DataTable, field: str, spec: TaskSpec) -> list[tuple[str, ...]]:
    lists, verbatim, parses = [], spec.verbatim, spec.answer_lists
    if parses is None and (table.has_lists or verbatim or not spec.has_own_data):
        parses = not spec.has_own_data or bool(spec.hook)
    for row, value in enumerate(table.columns[field]):
        if parses is not False and isinstance(value, str) and _WRITTEN_LIST.fullmatch(value):
            if parses is None and not spec.hook:
                raise UsageError(
                    f"{table.place(row)}: {excerpt(value)} may be a list of answers, or one. "
                    "Set answer_lists = true for lists, or answer_lists = false."
                )
            value = _parse_list(value)
        items = value if isinstance(value, list) else [value]
        texts = [
            item
            if type(item) is str and item.isascii() and len(item) <= limits.MAX_TEXT_CHARACTERS
            else _text(item, table, row, field)
            for item in items
        ]
        if not isinstance(value, list) and not texts[0].strip():
            raise UsageError(
                f"{table.place(row)}: column {field!r} is empty. Fill it in or delete the row."
            )
        lists.append(tuple(filter(str.strip, texts if verbatim else _tidied(texts))))
    return lists


def _parse_list(cell: str) -> object:
    """A list in a CSV cell, as JSON or as pandas writes one. Anything else is one text."""
    with suppress(ValueError, RecursionError):
        return json.loads(cell)
    with suppress(ValueError, SyntaxError, RecursionError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # An array is written without commas, and Python would join its items into one.
        quoted = re.findall(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", cell)
        ast.literal_eval(cell.strip())
        return [ast.literal_eval(item) for item in quoted]
    return cell

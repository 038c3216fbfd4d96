"""What every reader returns, and how a wanted column is found among those of a file."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from zobench.errors import UsageError
from zobench.tasks import limits
from zobench.tasks.reward import OPTIONAL, WHOLE_ROW

Wanted = Mapping[str, tuple[str, ...]]
"""For each field, the columns that may hold it, best first."""
HEADER_SEARCH_ROWS = 50


class MissingColumnError(UsageError):
    """A wanted column is not there, perhaps because the file has no header."""


@dataclass
class DataTable:
    """The wanted columns of one file or Hub split, not yet validated."""

    name: str
    columns: dict[str, list[Any]]
    positions: Sequence[int]
    """Where each row is in the file, counted from 1 in ``unit``."""
    unit: str = "line"
    label_names: dict[str, list[str]] = field(default_factory=dict)
    """The names that the file itself gives to a field's integers."""
    warnings: list[str] = field(default_factory=list)
    has_lists: bool = False
    """Its format can hold a list, so a text that looks like one is a text."""

    def add_whole_row(self, names: Sequence[str], cells: Sequence[str]) -> None:
        named = zip_longest(map(str.strip, names), cells, fillvalue="")
        self.columns.setdefault(WHOLE_ROW, []).append({key: cell for key, cell in named if key})

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.positions[row]}"


def column_key(name: str) -> str:
    """A column's name without its case and spacing."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


def header_merit(cells: Sequence[str], row: int, wanted: Wanted) -> tuple[int, bool, int, int]:
    """The header is the first row that names the most wanted columns. A title may lie above it."""
    names = set(map(column_key, cells))
    named = sum(not names.isdisjoint(map(column_key, choices)) for choices in wanted.values())
    filled = len(names - {""})
    return named, filled > 1, -row, filled


def find_column(choices: Sequence[str], names: Sequence[str], place: str) -> int | None:
    """The position in ``names`` of the first of ``choices`` that is there."""
    for choice in choices:
        matches = [i for i, name in enumerate(names) if name == choice] or [
            i for i, name in enumerate(names) if column_key(name) == column_key(choice)
        ]
        if len(matches) > 1:
            raise UsageError(f"{place}: {len(matches)} columns are called {choice!r}. Rename one.")
        if matches:
            return matches[0]
    return None


def find_columns(wanted: Wanted, names: Sequence[str], place: str) -> dict[str, int]:
    found = {}
    for name, choices in wanted.items():
        if name == WHOLE_ROW:
            continue
        position = find_column(choices, names, place)
        if position is None and OPTIONAL in choices:
            continue
        if position is None:
            present = ", ".join(excerpt(column) for column in names[:20] if column.strip())
            raise MissingColumnError(
                f"{place}: there is no column {' or '.join(map(repr, choices))}; found "
                f"{present or 'none'}. Rename the column, or name it in the task's declaration: "
                f'columns = {{ "{name}" = "..." }}.'
            )
        found[name] = position
    return found


def require_row_count(count: int, name: str) -> None:
    if count > limits.MAX_ROWS:
        raise UsageError(
            f"{name} has more than the limit of {limits.MAX_ROWS:,} rows. A run samples a few "
            "thousand, so use a part of it."
        )


def excerpt(value: object) -> str:
    shown = repr(value)
    return shown if len(shown) <= 50 else f"{shown[:47]}..."

"""Validating a column of conversations."""

import json
from contextlib import suppress
from typing import Any

from zobench.errors import UsageError
from zobench.tasks import limits
from zobench.tasks.readers.table import DataTable, excerpt

_KEYS = ("role", "content")
_ROLES = ("system", "developer", "user", "assistant", "tool")


def conversations(table: DataTable, field: str) -> list[str]:
    """Each as JSON: a list of pairs of a role and a content."""
    found = []
    for row, value in enumerate(table.columns[field]):
        if isinstance(value, str):  # a cell of a CSV file or a workbook
            with suppress(ValueError):
                value = json.loads(value)
        if problem := _problem(value):
            raise UsageError(f"{table.place(row)}: column {field!r} {problem}.")
        turns = [[turn["role"].strip().lower(), str(turn["content"])] for turn in value]
        found.append(json.dumps(turns))
    return found


def _problem(value: Any) -> str:
    example = '{"role": "user", "content": "Hello"}'
    for turn in value if isinstance(value, list) and value else [None]:
        if not (isinstance(turn, dict) and all(isinstance(turn.get(k), str) for k in _KEYS)):
            return f"holds {excerpt(turn or value)}. It must be a list of turns such as {example}"
    for turn in value:
        # A misspelt "assistant" would leave its turn unscored.
        if turn["role"].strip().lower() not in _ROLES:
            return f"has the role {excerpt(turn['role'])}. Rename it to one of {', '.join(_ROLES)}"
    if not any(t["role"].strip().lower() == "assistant" and t["content"].strip() for t in value):
        return "has no turn of the assistant, so there is nothing to learn. Add one or delete it"
    text = "".join(turn["content"] for turn in value)
    if len(text) > limits.MAX_TEXT_CHARACTERS:
        return f"is over the limit of {limits.MAX_TEXT_CHARACTERS:,} characters. Shorten it"
    if text != text.encode(errors="replace").decode():
        return "holds half of a character, as in a cut emoji. Remove it"
    return ""

"""Chats, as OpenAI and ShareGPT write them, in the form that chat templates take."""

import json
from contextlib import suppress
from typing import Any

from zobench.errors import UsageError
from zobench.tasks import limits
from zobench.tasks.readers.records import with_numbers
from zobench.tasks.readers.table import DataTable, excerpt
from zobench.tasks.reward import WHOLE_ROW

_ROLES = ("system", "developer", "user", "assistant", "tool")
_OTHER_ROLES = {"human": "user", "gpt": "assistant", "observation": "tool"}
_SHAREGPT_KEYS = {"from": "role", "value": "content"}
_EXAMPLE = '{"role": "user", "content": "Hello"}'


class _Unusable(Exception):
    """What is wrong with one conversation."""


def conversations(table: DataTable, field: str) -> list[str]:
    """Each as JSON: a list of `Example.turns` or, with tools, an object that has both."""
    found = []
    rows = zip(table.columns[field], table.columns.get(WHOLE_ROW, ()), strict=True)
    for number, (value, row) in enumerate(rows):
        try:
            turns = _turns(_parsed(with_numbers(value)), row.get("system"))
        except _Unusable as problem:
            raise UsageError(f"{table.place(number)}: column {field!r} {problem}.") from None
        tools = _parsed(row.get("tools") or row.get("functions"))
        found.append(json.dumps({"turns": turns, "tools": _written(tools)} if tools else turns))
    return found


def turns_and_tools(stored: str) -> tuple[tuple[tuple[str, ...], ...], str | None]:
    read = json.loads(stored)
    turns, tools = (read["turns"], read["tools"]) if isinstance(read, dict) else (read, None)
    return tuple(map(tuple, turns)), tools


def _parsed(value: Any) -> Any:
    """A cell of a table holds JSON as text."""
    with suppress(ValueError, TypeError):
        return json.loads(value)
    return value


def _written(value: Any) -> str:
    return json.dumps(value, default=str, ensure_ascii=False)


def _turns(value: Any, system: Any) -> list[list[str]]:
    if not (isinstance(value, list) and value):
        raise _Unusable(f"holds {excerpt(value)}. It must be a list of turns such as {_EXAMPLE}")
    turns = list(map(_turn, value))
    if isinstance(system, str) and system.strip() and turns[0][:2] != ["system", system]:
        turns.insert(0, ["system", system])
    if not any(role == "assistant" and (said.strip() or more) for role, said, *more in turns):
        raise _Unusable(
            "has no turn of the assistant, so there is nothing to learn. Add one or delete it"
        )
    text = "".join(part for turn in turns for part in turn[1:])
    if len(text) > limits.MAX_TEXT_CHARACTERS:
        raise _Unusable(
            f"is over the limit of {limits.MAX_TEXT_CHARACTERS:,} characters. Shorten it"
        )
    if text != text.encode(errors="replace").decode():
        raise _Unusable("holds half of a character, as in a cut emoji. Remove it")
    return turns


def _turn(given: Any) -> list[str]:
    # Parquet gives each turn the keys of all.
    items = given.items() if isinstance(given, dict) else ()
    turn = {_SHAREGPT_KEYS.get(key, key): item for key, item in items if item not in (None, [])}
    role, content = turn.pop("role", None), turn.pop("content", "" if turn else None)
    if not isinstance(role, str) or content is None or isinstance(content, dict):
        raise _Unusable(f"holds {excerpt(given)}. It must be a list of turns such as {_EXAMPLE}")
    if (role := role.strip().lower()) == "function_call":
        calls = _parsed(content)
        calls = calls if isinstance(calls, list) else [calls]
        turn["tool_calls"] = [{"type": "function", "function": call} for call in calls]
        role, content = "assistant", ""
    # A misspelt "assistant" would leave its turn unscored.
    if (role := _OTHER_ROLES.get(role, role)) not in _ROLES:
        raise _Unusable(f"has the role {excerpt(role)}. Rename it to one of {', '.join(_ROLES)}")
    if isinstance(content, list):
        texts = [part.get("text") if isinstance(part, dict) else part for part in content]
        if not all(isinstance(text, str) for text in texts):
            raise _Unusable(f"has parts that are not text, in {excerpt(content)}. Remove them")
        content = "".join(texts)  # type: ignore[arg-type]
    return [role, str(content), *([_written(turn)] if turn else [])]

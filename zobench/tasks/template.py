"""Prompt templates: ``{field}``, ``{field|filter}`` and ``{mask}``. Values are never re-parsed."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from zobench.errors import UsageError, unknown
from zobench.tasks.example import Piece

FILTERS: dict[str, Callable[[str], str]] = {
    "strip": str.strip,
    "rstrip": str.rstrip,
    "lower": str.lower,
    "lower_first": lambda text: text[:1].lower() + text[1:],
    "upper_first": lambda text: text[:1].upper() + text[1:],
    "drop_last": lambda text: text[:-1],
    "drop_period": lambda text: text.removesuffix("."),
    "paragraph": lambda text: f"\n\n{text}" if text.strip() else "",
    "question_mark": lambda text: text if text.endswith("?") else text + "?",
}
_TOKEN = re.compile(r"\{\{|\}\}|\{[^{}]*\}|[{}]|[^{}]+")


@dataclass(frozen=True)
class Slot:
    """A place for one field of a row."""

    field: str
    filters: tuple[str, ...] = ()
    max_tokens: int | None = None

    def fill(self, row: Mapping[str, Any]) -> str:
        text: str = row[self.field]
        for name in self.filters:
            text = FILTERS[name](text)
        return text


MASK = Slot("mask")
SEPARATOR = "{sep}"
"""Between the two texts of a classifier's pair."""


class Template:
    def __init__(self, source: str) -> None:
        self.parts: list[str | Slot] = []
        for token in _TOKEN.findall(source):
            if token in ("{", "}"):
                raise UsageError(
                    f"The template has an unmatched {token!r}. Write {token * 2} for a brace."
                )
            if token in ("{{", "}}"):
                self._add_literal(token[0])
            elif token.startswith("{"):
                self.parts.append(_parse_slot(token))
            else:
                self._add_literal(token)

    def _add_literal(self, text: str) -> None:
        if self.parts and isinstance(last := self.parts[-1], str):
            self.parts[-1] = last + text
        else:
            self.parts.append(text)

    @property
    def slots(self) -> list[Slot]:
        return [part for part in self.parts if isinstance(part, Slot) and part != MASK]

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(slot.field for slot in self.slots))

    def text(self, row: Mapping[str, Any]) -> str:
        return "".join(part if isinstance(part, str) else part.fill(row) for part in self.parts)

    def spans(self, row: Mapping[str, Any], skipped: int) -> tuple[tuple[int, int], ...]:
        """Where each field lies in `text`, once that has lost ``skipped`` leading characters."""
        found, at = [], -skipped
        for part in self.parts:
            start, at = (
                at,
                at + len(part if isinstance(part, str) else "" if part == MASK else part.fill(row)),
            )
            if not isinstance(part, str):
                found.append((max(start, 0), max(at, 0)))
        return tuple(found)

    def pieces(self, row: Mapping[str, Any]) -> tuple[Piece, ...]:
        """One piece per field, mask and stretch of literal text.

        Byte-level tokenizers attach a space to the word after it, so a space before a field goes
        with the field. One before the mask is dropped: the label word brings its own.
        """
        pieces, space = [], ""
        for part in self.parts:
            if isinstance(part, str):
                space = " " if part.endswith(" ") else ""
                if text := part.removesuffix(" "):
                    pieces.append(Piece(text))
                continue
            if part == MASK:
                pieces.append(Piece(is_mask=True))
            else:
                pieces.append(Piece(space + part.fill(row), part.max_tokens))
            space = ""
        return tuple(pieces)


def _parse_slot(token: str) -> Slot:
    field, *options = (part.strip() for part in token[1:-1].split("|"))
    if not field:
        raise UsageError(f"The template's {token} needs a column name, as in {{text}}.")
    if field.lower() == MASK.field:
        if options:
            raise UsageError(f"The template's {token} takes no filter. Write {{mask}}.")
        return MASK
    filters, max_tokens = [], None
    for option in options:
        if cap := re.fullmatch(r"max_tokens\s*[:=]\s*([1-9][0-9]{0,8})", option):
            max_tokens = int(cap[1])
        elif option in FILTERS:
            filters.append(option)
        else:
            raise unknown("template filter", option, [*FILTERS, "max_tokens:N"])
    return Slot(field, tuple(filters), max_tokens)

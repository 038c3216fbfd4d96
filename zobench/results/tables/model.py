"""Tables of plain text, which every output format then escapes."""

from collections.abc import Sequence
from dataclasses import dataclass, field


class Best(str):
    """Text to be set in bold."""


@dataclass
class Table:
    caption: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    labels: int = 1
    """How many leading columns name the row. They are repeated when a wide table is cut."""
    cuts: Sequence[int] | None = None
    """The columns before which a wide table may be cut. None allows any."""
    conclusions: list[str] = field(default_factory=list)


@dataclass
class Section:
    title: str
    tables: list[Table]

"""What a task hands to a model: prompted text, not yet tokenised, and rows to check it on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeVar

import numpy as np

from zobench.tasks.kinds import Kind
from zobench.tasks.reward import Reward

Metric = Literal["accuracy", "f1", "exact_match", "reward", "token_accuracy"]
GENERATING = ("f1", "exact_match", "reward")
_ADDED = {"added": True}
Item = TypeVar("Item")


def identity(record: Any) -> dict[str, Any]:
    """What is hashed of it. A field that earlier releases lacked counts only when it is in use."""
    if isinstance(record, Reward):
        return {"reward": record.fingerprint}
    unused = {
        each.name
        for each in fields(record)
        if each.metadata and getattr(record, each.name) == each.default
    }
    unused |= {each.name for each in fields(record) if not each.compare}
    return {name: value for name, value in vars(record).items() if name not in unused}


@dataclass(frozen=True)
class Piece:
    """A stretch of a prompt that is tokenised by itself, or the mask."""

    text: str = ""
    max_tokens: int | None = None
    """Keep only this many leading tokens."""
    is_mask: bool = False


@dataclass(frozen=True)
class Example:
    """One row. All of its text is literal: a ``<mask>`` in it is never the special token."""

    pieces: tuple[Piece, ...]
    """The prompt, without CLS, SEP or BOS. Causal and encoder prompts are a single piece."""
    candidates: tuple[str, ...] = ()
    """Label words (with their leading space), continuations or label descriptions."""
    correct: tuple[int, ...] = ()
    """The candidates that count as right. The first is the one trained on."""
    answers: tuple[str, ...] = ()
    """The gold strings of a generation task, which has no candidates."""
    target: str | None = None
    """The continuation that the token loss trains on."""
    row: str | None = field(default=None, metadata=_ADDED)
    """For a reward: all of the row's columns, as JSON."""
    turns: tuple[tuple[str, ...], ...] = field(default=(), metadata=_ADDED)
    """A conversation, as roles and contents. A turn with other keys has them third, as JSON."""
    tools: str | None = field(default=None, metadata=_ADDED)
    """Those that the conversation may call, as JSON."""
    spans: tuple[tuple[int, int], ...] = field(default=(), compare=False)
    """Where a user's own fields lie in the prompt. They give way if it is too long."""
    place: str = field(default="", compare=False)
    """The row's file and line."""

    @property
    def prompt(self) -> str:
        return "".join(piece.text for piece in self.pieces)


@dataclass(frozen=True)
class Scoring:
    """How a model is to score a task's examples."""

    task: str
    kind: Kind
    loss: Literal["candidates", "tokens"]
    """Cross-entropy over the candidates' scores, or token-weighted likelihood of ``target``."""
    metric: Metric
    max_length: int
    max_new_tokens: int = 50
    squad_rules: bool = field(default=True, metadata=_ADDED)
    """Answers are compared as English, without articles or any punctuation."""
    stop: tuple[str, ...] | None = field(default=None, metadata=_ADDED)
    """The texts at which a generated answer ends. None is its first line break."""
    reward: Reward | None = field(default=None, metadata=_ADDED)
    classes: tuple[str, ...] = field(default=(), metadata=_ADDED)
    """For a classifier, the names of its head's outputs."""

    @property
    def generates(self) -> bool:
        return self.metric in GENERATING

    @property
    def has_markers(self) -> bool:
        """Whether special tokens in its texts are real, as in a user's own text to be learned."""
        return self.metric in ("reward", "token_accuracy") or not self.squad_rules


@dataclass(frozen=True)
class TaskData:
    """One seed's sample of a task."""

    scoring: Scoring
    train: tuple[Example, ...]
    dev: tuple[Example, ...]
    test: tuple[Example, ...]
    fingerprint: str
    """A hash of everything above."""
    check_rows: tuple[Example, ...] = ()
    """Rows to check a model's shortcuts on. They are the same for every seed."""
    corrections: tuple[str, ...] = ()
    """How this sample differs from the one that format 1 drew."""
    usage: dict[str, Any] = field(default_factory=dict)
    """What it takes to use the trained model: the prompt, the classes and where answers end."""


def extremes(items: Sequence[Item], length: Callable[[Item], int]) -> list[Item]:
    """The shortest, a middling one and the longest: what goes wrong mostly depends on length."""
    return [items[index] for index in _extreme_places(np.array(list(map(length, items))))]


def rows_to_check(columns: Sequence[Sequence[str]]) -> list[int]:
    """The same choice among all rows of a split, by their number of characters."""
    lengths = [np.fromiter(map(len, column), np.int64) for column in columns]
    return _extreme_places(np.sum(lengths, axis=0))


def _extreme_places(lengths: np.ndarray) -> list[int]:
    order = lengths.argsort(kind="stable")
    return list(dict.fromkeys(order[[0, len(order) // 2, -1]].tolist()))

"""The few rows of a task on which a model's shortcuts are checked."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")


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

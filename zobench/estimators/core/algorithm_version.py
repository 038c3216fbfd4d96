"""Versions of what the methods compute.

An optimizer's version is saved with its state, so that it goes on as it began. A run stores
the lowest version that gives its outcome, and so keeps its id until that outcome changes.

Version 2:
- In half precision under ``rounding="released"``, FZOO undoes each probe before the next.
- So does ZO-Muon. Its P has fixed signs, and a rank that only the matrix's rows limit.
- SubZero treats a tensor with a single row or column as a vector.
- In half precision, AdamW and SGD update float32 master weights.
- On a GPU, the large batch is cut into micro-batches by tokens instead of by rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

FIRST, LATEST = 1, 2


@dataclass(frozen=True)
class Conditions:
    """What decides whether a change of arithmetic reaches a run."""

    half_precision: bool
    rounding: str
    trains_thin_matrix: Callable[[], bool]
    """A call, because finding out takes a moment."""


def is_thin(shape: Sequence[int]) -> bool:
    """Whether this is a matrix with a single row or column."""
    return len(shape) >= 2 and sum(side > 1 for side in shape) < 2

"""Cutting a large batch by tokens, so that short rows do not go through a few at a time."""

from collections.abc import Sequence


def cut_by_tokens(lengths: Sequence[int], size: int) -> list[slice]:
    """Slices of rows of rising ``lengths``, none with more padded tokens than ``size`` longest.

    Each but the last has ``size`` rows times a power of two, which keeps the shapes few.
    """
    slices, start, budget = [], 0, size * lengths[-1]

    def fits(count: int) -> bool:
        stop = min(start + count, len(lengths))
        return (stop - start) * lengths[stop - 1] <= budget

    while start < len(lengths):
        count = size
        while start + count < len(lengths) and fits(2 * count):
            count *= 2
        slices.append(slice(start, start + count))
        start += count
    return slices

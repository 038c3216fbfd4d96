"""Working on many small tensors at once, since each operation costs the host the same."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_MOST_VALUES = 1 << 22  # in one stack, which is a copy


def in_stacks(work: Callable[..., Tensor], *operands: Sequence[Tensor]) -> list[Tensor]:
    """A result for each position in ``operands``. ``work`` gets stacks of those that are alike."""
    groups: dict[tuple, list[int]] = {}
    for index, tensors in enumerate(zip(*operands, strict=True)):
        groups.setdefault(tuple((t.shape, t.dtype, t.device) for t in tensors), []).append(index)
    results: dict[int, Tensor] = {}
    for members in groups.values():
        count = max(_MOST_VALUES // sum(each[members[0]].numel() for each in operands), 1)
        for start in range(0, len(members), count):
            some = members[start : start + count]
            stacks = (torch.stack([each[index] for index in some]) for each in operands)
            results.update(zip(some, work(*stacks), strict=True))
    return [results[index] for index in range(len(results))]

"""An expression's values as ordinary tensors, a few tensors at a time."""

import math
from collections.abc import Iterator

import torch

from zobench.kernels.expr import Expr
from zobench.kernels.slab import RUN, compute_dtype
from zobench.kernels.space import Space


class Window:
    """Memory for the largest tensor of each slab, which all tensors use in turn."""

    def __init__(self, space: Space) -> None:
        self.space, self.nbytes = space, 0
        self._turns: list[list[int]] = []
        tensors: dict[int, torch.Tensor] = {}
        for slab in space.slabs:
            sizes = [-(-math.prod(shape) // RUN) * RUN for shape in slab.shapes]
            room = max(sizes) if slab.matrices else sum(sizes)
            memory, used = (
                torch.zeros(room, dtype=compute_dtype(slab.dtype), device=slab.device),
                room,
            )
            self.nbytes += memory.nbytes
            for ordinal, shape, size in zip(slab.ordinals, slab.shapes, sizes, strict=True):
                if used + size > room:
                    self._turns.append([])
                    used = 0
                tensors[ordinal] = memory[used : used + math.prod(shape)].view(shape)
                self._turns[-1].append(ordinal)
                used += size
        self._tensors = [tensors[ordinal] for ordinal in sorted(tensors)]
        self._vector = space.wrap(self._tensors)

    def values(self, expression: Expr) -> Iterator[tuple[int, torch.Tensor]]:
        """Each tensor's place, and its values until the next is asked for."""
        for turn in self._turns:
            self.space.sweep({self._vector: expression}, among=set(turn))
            yield from ((ordinal, self._tensors[ordinal]) for ordinal in turn)

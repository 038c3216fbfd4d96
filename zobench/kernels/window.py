"""A little memory that holds an expression's values for a few tensors, or a few rows, at a time."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zobench.kernels.expr import Expr
from zobench.kernels.program import Call
from zobench.kernels.slab import RUN, STRIP_ROWS, Part, Slab, SlabRows, matrix_shape
from zobench.kernels.space import Precision, Space, Vector, buffer_dtype, run_call


class _Turn(NamedTuple):
    """What one launch fills."""

    part: Slab
    target: Vector


class Window:
    """Each slab's tensors use one block of memory in turn. All vectors fit into theirs at once.

    The block holds the largest matrix or, with ``share``, at most that share of all weights. A
    larger matrix then comes in blocks of rows.
    """

    def __init__(
        self, space: Space, precision: Precision = "full", share: float | None = None
    ) -> None:
        self.space, self.nbytes = space, 0
        self._tensors: dict[int, Tensor] = {}
        self._turns: dict[int, _Turn] = {}
        self._blocks: dict[int, list[tuple[range, Tensor, _Turn]]] = {}
        self._held: dict[int, tuple[_Turn, Expr]] = {}
        self._storages: set[int] = set()
        for slab in space.slabs:
            self._add(slab, buffer_dtype(precision, slab.dtype), share)

    def values(self, expression: Expr) -> Iterator[tuple[int, Tensor]]:
        """Each tensor's place, and its values until the next is asked for."""
        self._held.clear()
        return ((ordinal, self.whole(expression, ordinal)) for ordinal in self._turns)

    def is_in_blocks(self, ordinal: int) -> bool:
        return ordinal in self._blocks

    def whole(self, expression: Expr, ordinal: int, aliases: Mapping[Any, Any] = {}) -> Tensor:
        """One tensor's values. The launch that makes them also makes its neighbours'."""
        self._fill(self._turns[ordinal], expression, aliases)
        return self._tensors[ordinal]

    def row_ranges(self, ordinal: int) -> list[range]:
        return [rows for rows, _, _ in self._blocks[ordinal]]

    def block(
        self, expression: Expr, ordinal: int, number: int, aliases: Mapping[Any, Any] = {}
    ) -> Tensor:
        """The values of one of `row_ranges`."""
        _, tensor, turn = self._blocks[ordinal][number]
        self._fill(turn, expression, aliases)
        return tensor

    def holds(self, tensor: Tensor) -> bool:
        """Whether it lies in memory that the next launch may overwrite."""
        return (
            tensor.layout == torch.strided and tensor.untyped_storage().data_ptr() in self._storages
        )

    def _fill(self, turn: _Turn, expression: Expr, aliases: Mapping[Any, Any]) -> None:
        index = turn.part.index
        held = self._held.get(index)
        if held is None or held[0] is not turn or held[1] is not expression:
            call = Call(self.space.slabs[index], {turn.target: expression}, (), aliases)
            call.slab = turn.part
            run_call(self.space.backends[index], call)
            self._held[index] = turn, expression

    def _add(self, slab: Slab, dtype: torch.dtype, share: float | None) -> None:
        sizes = [-(-math.prod(shape) // RUN) * RUN for shape in slab.shapes]
        room = max(sizes) if slab.matrices else sum(sizes)
        if share is not None and slab.matrices:
            strips = (
                min(size, STRIP_ROWS * columns + RUN)
                for size, columns in zip(sizes, slab.sides[1], strict=True)
            )
            room = max(min(int(share * self.space.size), sum(sizes)), *strips)
        with torch.inference_mode(False):
            memory = torch.zeros(room, dtype=dtype, device=slab.device)
        self.nbytes += memory.nbytes
        self._storages.add(memory.data_ptr())
        views, turns, used = [], list[list[int]](), room
        for slot, (shape, size) in enumerate(zip(slab.shapes, sizes, strict=True)):
            if size > room:
                views.append(memory)
                self._blocks[slab.ordinals[slot]] = list(self._in_blocks(slab, slot, memory))
                continue
            if used + size > room:
                turns.append([])
                used = 0
            views.append(memory[used : used + math.prod(shape)].view(shape))
            self._tensors[slab.ordinals[slot]] = views[-1]
            turns[-1].append(slot)
            used += size
        target = self._vector(slab, views)
        for slots in turns:
            turn = _Turn(slab.only(tuple(slots)), target)
            self._turns |= {slab.ordinals[slot]: turn for slot in slots}

    def _in_blocks(
        self, slab: Slab, slot: int, memory: Tensor
    ) -> Iterator[tuple[range, Tensor, _Turn]]:
        count, columns = matrix_shape(shape := slab.shapes[slot])
        height = len(memory) // columns // STRIP_ROWS * STRIP_ROWS
        for first in range(0, count, height):
            rows = range(first, min(first + height, count))
            block = memory[: len(rows) * columns].view(len(rows), *shape[1:])
            target = self._vector(slab, [block] * len(slab.shapes), first * columns)
            yield rows, block, _Turn(SlabRows(slab, slot, rows), target)

    def _vector(self, slab: Slab, tensors: list[Tensor], offset: int = 0) -> Vector:
        """One that covers this slab alone."""
        count = sum(len(each.ordinals) for each in self.space.slabs)
        vector, part = Vector(self.space, [None] * count), Part(tensors, slab.shapes)
        vector.parts[slab.index], part.offset = part, offset
        return vector

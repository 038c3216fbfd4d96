"""A little memory that holds an expression's values for a few tensors, or a few rows, at a time."""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zobench.kernels.cuda.graphs import Inputs, Recordable, Tensors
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
        self.tensors: dict[int, Tensor] = {}
        self.turns: dict[int, _Turn] = {}
        self.blocks: dict[int, list[tuple[range, Tensor, _Turn]]] = {}
        self._storages: set[int] = set()
        for slab in space.slabs:
            self._add(slab, buffer_dtype(precision, slab.dtype), share)

    def holds(self, tensor: Tensor) -> bool:
        """Whether it lies in memory that the next launch may overwrite."""
        return (
            tensor.layout == torch.strided and tensor.untyped_storage().data_ptr() in self._storages
        )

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
                self.blocks[slab.ordinals[slot]] = list(self._in_blocks(slab, slot, memory))
                continue
            if used + size > room:
                turns.append([])
                used = 0
            views.append(memory[used : used + math.prod(shape)].view(shape))
            self.tensors[slab.ordinals[slot]] = views[-1]
            turns[-1].append(slot)
            used += size
        target = self._vector(slab, views)
        for slots in turns:
            turn = _Turn(slab.only(tuple(slots)), target)
            self.turns |= {slab.ordinals[slot]: turn for slot in slots}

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


class View(Recordable):
    """An expression's values through a window, which serves one view at a time."""

    def __init__(self, window: Window, expression: Expr, aliases: Mapping[Any, Any] = {}) -> None:
        self.window, self._held = window, dict[int, _Turn]()
        turns = [*window.turns.values(), *(own[0][2] for own in window.blocks.values())]
        targets = {turn.part.index: turn.target for turn in turns}
        self._calls = {
            index: Call(window.space.slabs[index], {target: expression}, (), aliases)
            for index, target in targets.items()
        }
        for index, call in self._calls.items():
            if call.contiguous and window.space.backends[index].name.startswith("triton"):
                call.staged = call.stage()

    def whole(self, ordinal: int) -> Tensor:
        """One tensor's values. The launch that makes them also makes its neighbours'."""
        if blocks := self.window.blocks.get(ordinal):
            return torch.cat([self.block(ordinal, n).clone() for n in range(len(blocks))])
        self._fill(self.window.turns[ordinal])
        return self.window.tensors[ordinal]

    def block(self, ordinal: int, number: int) -> Tensor:
        _, tensor, turn = self.window.blocks[ordinal][number]
        self._fill(turn)
        return tensor

    def graph_inputs(self) -> Inputs | None:
        self._held.clear()  # a replay overwrites the window
        if not all(call.staged for call in self._calls.values()):
            return None
        calls = self._calls.items()
        tensors: Tensors = {(i, n): t for i, call in calls for n, t in enumerate(call.staged or ())}
        return Inputs((self.window, *(call.program for _, call in calls)), tensors)

    @contextmanager
    def recording(self, inputs: Tensors) -> Iterator[Tensors]:
        own = self._calls
        self._calls = {index: copy.copy(call) for index, call in own.items()}
        for index, call in self._calls.items():
            call.staged = [inputs[index, n] for n in range(len(call.staged or ()))]
        try:
            yield {}
        finally:
            self._calls, self._held = own, {}

    def _fill(self, turn: _Turn) -> None:
        if self._held.get(index := turn.part.index) is not turn:
            call, target = copy.copy(self._calls[index]), turn.target.parts[index]
            assert target is not None
            call.slab, call.parts = turn.part, [target, *call.parts[1:]]
            run_call(self.window.space.backends[index], call)
            self._held[index] = turn

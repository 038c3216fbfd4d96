"""The tensors that one kernel launch covers."""

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch

CHUNK = 32768
"""Weights per work item. Fixed, so that sums do not depend on the number of threads."""
STRIP_COLUMNS = 64
STRIP_ROWS = CHUNK // STRIP_COLUMNS
RUN = 4
"""Weights that a GPU thread moves in one access, if their size divides their address."""
_KEPT_PARTS = 512
WORK_COLUMNS = ("slot", "ordinal", "start", "stop", "columns")
EXPONENT_BITS, LARGEST_POWER_BITS = 0x7F800000, 0x7F000000  # of a float32


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


def spacing_rule(dtype: torch.dtype) -> tuple[float, float]:
    """The gap between numbers of ``dtype``: its share of the power of two below, and its least.

    The least is a normal float32, since processors may be set to flush smaller ones to zero.
    """
    info = torch.finfo(dtype)
    return info.eps, max(info.eps * info.tiny, torch.finfo(torch.float32).tiny)


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    return shape[0], math.prod(shape[1:])


def _sides(shapes: list[tuple[int, ...]]) -> tuple[list[int], list[int]]:
    """The row counts and the column counts of matrices."""
    return [shape[0] for shape in shapes], [matrix_shape(shape)[1] for shape in shapes]


@dataclass(eq=False)
class Slab:
    """Tensors that share a parameter group, device and dtype, and are all matrices or none."""

    index: int
    group: int
    device: torch.device
    dtype: torch.dtype
    matrices: bool
    ordinals: list[int]
    """Each tensor's position among all trainable tensors, which selects its noise."""
    shapes: list[tuple[int, ...]]

    @cached_property
    def slots(self) -> Sequence[int]:
        """The positions in ``shapes`` that a launch visits."""
        return range(len(self.shapes))

    @cached_property
    def size(self) -> int:
        return sum(math.prod(self.shapes[slot]) for slot in self.slots)

    def extent(self, slot: int) -> tuple[int, int]:
        """The positions in a tensor that a launch visits."""
        return 0, math.prod(self.shapes[slot])

    def only(self, slots: tuple[int, ...]) -> "Slab":
        if len(slots) == len(self.shapes):
            return self
        if slots not in self._parts:
            if len(self._parts) >= _KEPT_PARTS:
                self._parts.clear()
            self._parts[slots] = SlabPart(self, slots)
        return self._parts[slots]

    @cached_property
    def _parts(self) -> dict[tuple[int, ...], "Slab"]:
        return {}

    @cached_property
    def sides(self) -> tuple[list[int], list[int]]:
        return _sides(self.shapes)

    @cached_property
    def work(self) -> torch.Tensor:
        """One row of `WORK_COLUMNS` per chunk, on the slab's device."""
        blocks = []
        for slot, (ordinal, shape) in enumerate(zip(self.ordinals, self.shapes, strict=True)):
            size = math.prod(shape)
            starts = np.arange(0, size, CHUNK, dtype=np.int64)
            stops = np.minimum(starts + CHUNK, size)
            columns = matrix_shape(shape)[1] if self.matrices else size
            blocks.append(np.stack(np.broadcast_arrays(slot, ordinal, starts, stops, columns), 1))
        return torch.from_numpy(np.concatenate(blocks)).to(self.device)

    @cached_property
    def strips(self) -> torch.Tensor:
        """Like `work`, but an item is some rows of `STRIP_COLUMNS` columns of a matrix.

        ``start`` is its top left corner, and ``stop`` is just under its bottom left one.
        """
        blocks, height = [], STRIP_ROWS
        for slot, (ordinal, rows, columns) in enumerate(
            zip(self.ordinals, *self.sides, strict=True)
        ):
            tops = np.arange(0, rows, height, dtype=np.int64)[:, None]
            lefts = np.arange(0, columns, STRIP_COLUMNS, dtype=np.int64)
            starts = (tops * columns + lefts).ravel()
            stops = (np.minimum(tops + height, rows) * columns + lefts).ravel()
            blocks.append(np.stack(np.broadcast_arrays(slot, ordinal, starts, stops, columns), 1))
        return torch.from_numpy(np.concatenate(blocks)).to(self.device)


class SlabPart(Slab):
    """Some of a slab's tensors. They keep their slots, and so the same tables of addresses."""

    def __init__(self, whole: Slab, slots: tuple[int, ...]) -> None:
        super().__init__(*(getattr(whole, field.name) for field in fields(whole)))
        self.slots, self._whole = slots, weakref.proxy(whole)

    @cached_property
    def work(self) -> torch.Tensor:
        return self._whole.work[self.rows_among(strips=False)[0]]

    @cached_property
    def strips(self) -> torch.Tensor:
        return self._whole.strips[self.rows_among(strips=True)[0]]

    def rows_among(self, strips: bool) -> tuple[torch.Tensor, int]:
        """Which of the whole slab's work items are this part's, and how many it has."""
        items = self._whole.strips if strips else self._whole.work
        if (name := f"_rows_{strips}") not in vars(self):
            is_ours = torch.isin(items[:, 0], torch.tensor(self.slots, device=self.device))
            vars(self)[name] = is_ours.nonzero()[:, 0]
        return vars(self)[name], len(items)


class SlabRows(Slab):
    """Some rows of one matrix of a slab, which start at a multiple of `STRIP_ROWS`."""

    def __init__(self, whole: Slab, slot: int, rows: range) -> None:
        super().__init__(*(getattr(whole, field.name) for field in fields(whole)))
        columns = matrix_shape(self.shapes[slot])[1]
        self.slots, self.size = (slot,), len(rows) * columns
        self._extent = start, stop = rows.start * columns, rows.stop * columns
        starts = torch.arange(start, stop, CHUNK)
        stops = (starts + CHUNK).clamp(max=stop)
        work = torch.tensor([slot, self.ordinals[slot], 0, 0, columns]).repeat(len(starts), 1)
        work[:, 2], work[:, 3] = starts, stops
        self.work, strips = work.to(self.device), whole.only((slot,)).strips
        self.strips = strips[(strips[:, 2] >= start) & (strips[:, 2] < stop)]

    def extent(self, slot: int) -> tuple[int, int]:
        return self._extent


class Part:
    """A vector's tensors within one slab, with the table of addresses that kernels follow."""

    numbers: tuple[float | None, ...] = ()
    """If each tensor is one number that never changes: 0, 1, or None for any other."""
    offset = 0
    """The position that its memory starts at, if it is written for `SlabRows` alone."""

    def __init__(self, tensors: list[torch.Tensor], shapes: list[tuple[int, ...]]) -> None:
        self.tensors = tensors
        self.shapes = shapes
        self.dtype = tensors[0].dtype
        self.contiguous = all(tensor.is_contiguous() for tensor in tensors)

    @cached_property
    def sides(self) -> tuple[list[int], list[int]]:
        return _sides(self.shapes)

    @cached_property
    def unaligned_size(self) -> int:
        return sum(t.numel() for t in self.tensors if t.data_ptr() % (RUN * self.dtype.itemsize))

    @cached_property
    def addresses(self) -> torch.Tensor:
        pointers = [
            tensor.data_ptr() - self.offset * self.dtype.itemsize for tensor in self.tensors
        ]
        return torch.tensor(pointers).to(self.tensors[0].device, non_blocking=True)

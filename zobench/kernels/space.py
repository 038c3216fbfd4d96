"""A set of tensor shapes, vectors over it, and the fused pass that updates them."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np
import torch

from zobench.errors import NOTICEABLE, warn_slow
from zobench.kernels.expr import Expr, Stored
from zobench.kernels.program import Backend, Call
from zobench.kernels.slab import RUN, Part, Slab, compute_dtype
from zobench.kernels.untouched import touched_slots

Shape = tuple[int, ...]
Total = float | torch.Tensor
"""A sum over the weights: a float on the CPU, a 0-dim tensor on other devices."""
BackendChoice = Callable[[torch.device, torch.dtype], Backend]
Cover = Literal["all", "matrices", "vectors"]
Precision = Literal["weights", "full", "flag"]
"""A buffer's dtype: that of the weights, at least float32, or one byte for 0 and 1."""

# The CPU kernel reads a right factor in whole vectors, up to this far past its last row.
_SLACK = 16
_CACHE_LINE = 64


class Vector(Stored):
    """Stored values: one tensor for each trainable tensor, or None where there is none."""

    __slots__ = ("space", "tensors")

    def __init__(self, space: "Space", tensors: Sequence[torch.Tensor | None]) -> None:
        self.space = space
        self.tensors = list(tensors)
        parts: list[Part | None] = []
        for slab in space.slabs:
            held = [tensor for i in slab.ordinals if (tensor := tensors[i]) is not None]
            parts.append(Part(held, slab.shapes) if held else None)
        super().__init__(parts)

    @property
    def memory(self) -> Expr:
        """What the tensors hold right now, whatever a sweep's aliases say they stand for."""
        return self.value

    @property
    def held(self) -> list[torch.Tensor]:
        """The tensors that exist, in order."""
        return [tensor for tensor in self.tensors if tensor is not None]


class Space:
    """The shapes of the trainable tensors, sorted into slabs of one kernel launch each."""

    def __init__(self, slabs: list[Slab], backend_for: BackendChoice) -> None:
        self.slabs = slabs
        self.size = sum(slab.size for slab in slabs)
        self.half_precision = any(slab.dtype.itemsize == 2 for slab in slabs)
        self._count = sum(len(slab.ordinals) for slab in slabs)
        self.backends = [backend_for(slab.device, slab.dtype) for slab in slabs]
        self._backend_for = backend_for

    @classmethod
    def of(
        cls,
        tensors: Sequence[torch.Tensor],
        backend_for: BackendChoice,
        groups: Sequence[int] | None = None,
    ) -> "Space":
        slabs: dict[tuple, Slab] = {}
        for ordinal, tensor in enumerate(tensors):
            key = (groups[ordinal] if groups else 0, tensor.device, tensor.dtype, tensor.ndim >= 2)
            slab = slabs.setdefault(key, Slab(len(slabs), *key, [], []))
            slab.ordinals.append(ordinal)
            slab.shapes.append(tuple(tensor.shape))
        return cls(list(slabs.values()), backend_for)

    @property
    def backend_name(self) -> str:
        return "+".join(sorted({backend.name for backend in self.backends}))

    def with_matrices(self, reshape: Callable[[Shape], Shape]) -> "Space":
        """The same space with another shape for each matrix, such as that of a factor."""
        return self.reshaped(reshape, matrices_only=True)

    def reshaped(self, reshape: Callable[[Shape], Shape], matrices_only: bool = False) -> "Space":
        """The same space, on the same back ends, with another shape for each tensor."""
        slabs = [
            dataclasses.replace(slab, shapes=list(map(reshape, slab.shapes)))
            if slab.matrices or not matrices_only
            else slab
            for slab in self.slabs
        ]
        return Space(slabs, self._backend_for)

    def wrap(self, tensors: Sequence[torch.Tensor]) -> Vector:
        """Address existing tensors where they lie, without a copy."""
        return Vector(self, tensors)

    def full(
        self, fill: float = 0.0, precision: Precision = "weights", cover: Cover = "all"
    ) -> Vector:
        """A new vector, held in one flat buffer per slab."""
        tensors: list[torch.Tensor | None] = [None] * self._count
        for slab in self.slabs:
            if cover != "all" and slab.matrices != (cover == "matrices"):
                continue
            dtype = buffer_dtype(precision, slab.dtype)
            # Padded, so that a tensor of odd size does not leave all later ones unaligned.
            sizes = [-(-math.prod(shape) // RUN) * RUN for shape in slab.shapes]
            flat = _allocate(sum(sizes) + _SLACK, dtype, slab.device).fill_(fill)
            views = flat[: sum(sizes)].split(sizes)
            for ordinal, view, shape in zip(slab.ordinals, views, slab.shapes, strict=True):
                tensors[ordinal] = view[: math.prod(shape)].view(shape)
        return Vector(self, tensors)

    def sweep(
        self,
        stores: Mapping[Vector, Expr],
        totals: Sequence[Expr] = (),
        aliases: Mapping[Vector, Expr | None] | None = None,
    ) -> list[Total]:
        """In one pass, write each expression to its vector and sum each of ``totals``.

        All expressions see the values from before the pass. ``aliases`` gives the meaning of
        vectors whose memory holds something else for the moment; None forbids reading one.
        Tensors that it would not change are skipped.
        """
        # Lower everything first, so that a faulty expression changes nothing.
        calls = [Call(slab, stores, totals, aliases or {}) for slab in self.slabs]
        sums: list[Total] = []
        for call, backend in zip(calls, self.backends, strict=True):
            if not (call.program.stores or totals):
                continue
            slots = touched_slots(call)
            if slots == ():
                continue
            call.slab = call.slab.only(slots) if slots else call.slab
            found = run_call(backend, call)
            sums = [add_totals(a, b) for a, b in zip(sums, found, strict=True)] if sums else found
        return sums or [0.0] * len(totals)


def _allocate(size: int, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    if device.type != "cpu":
        return torch.empty(size, dtype=dtype, device=device)
    # NumPy asks Linux for huge pages, which stream faster. torch does not.
    memory = np.empty(size * dtype.itemsize + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return torch.frombuffer(memory, dtype=dtype, count=size, offset=start)


def as_right_factor(matrix: torch.Tensor) -> torch.Tensor:
    """The matrix, in memory that the kernels can read as `outer`'s right factor."""
    if not matrix.is_cpu:
        return matrix.contiguous()
    return matrix.new_zeros(matrix.numel() + _SLACK)[:-_SLACK].view(matrix.shape).copy_(matrix)


def buffer_dtype(precision: Precision, weights: torch.dtype) -> torch.dtype:
    return {"weights": weights, "full": compute_dtype(weights), "flag": torch.uint8}[precision]


def add_totals(first: Total, second: Total) -> Total:
    if isinstance(first, torch.Tensor) and isinstance(second, torch.Tensor):
        second = second.to(first.device)
    return first + second


def run_call(backend: Backend, call: Call) -> list[Total]:
    """Strided tensors are run on as row-major copies, whose results are copied back."""
    if call.contiguous:
        return backend.run(call)
    originals = call.parts
    if sum(t.numel() for p in originals for t in p.tensors if not t.is_contiguous()) >= NOTICEABLE:
        warn_slow(
            "Some tensors are not contiguous, so every pass copies them twice, which takes time "
            "and memory. Make them contiguous, with p.data = p.data.contiguous()."
        )
    call.parts = [
        part if part.contiguous else Part([t.contiguous() for t in part.tensors], part.shapes)
        for part in originals
    ]
    sums = backend.run(call)
    for index, _ in call.program.stores:
        for tensor, copy in zip(originals[index].tensors, call.parts[index].tensors, strict=True):
            if copy is not tensor:
                tensor.copy_(copy)
    return sums

"""Lowering expressions to the flat instruction list that every back end compiles and runs."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch

from zobench.errors import UsageError
from zobench.kernels.expr import Expr, Stored
from zobench.kernels.slab import Part, Slab, compute_dtype

Target = TypeVar("Target", bound=Stored)
_FEW_TERMS = 4  # of noise, which a GPU thread's registers can hold at once


class Repeat(NamedTuple):
    """Instructions that sum terms which differ only in their scalars and keys."""

    first_term: range
    terms: int
    total: int
    """The last instruction."""


class Program(NamedTuple):
    """The shape of a pass without its data, so that it can key a cache of compiled kernels."""

    dtype: torch.dtype
    part_dtypes: tuple[torch.dtype, ...]
    code: tuple[tuple[Any, ...], ...]
    """``(op, *operands)``. Leaves index the call's lists; other ops index earlier instructions."""
    stores: tuple[tuple[int, int], ...]
    """``(part, instruction)``. Every load happens before any store."""
    totals: tuple[int, ...]
    repeats: tuple[Repeat, ...] = ()
    """A back end may run these as loops."""

    def count_of(self, op: str) -> int:
        return sum(instruction[0] == op for instruction in self.code)

    @property
    def bytes_per_weight(self) -> int:
        """Read and written."""
        read = {first for op, first, *_ in self.code if op == "load"}
        written = [part for part, _ in self.stores]
        return sum(self.part_dtypes[part].itemsize for part in [*read, *written])

    @property
    def key_count(self) -> int:
        return self.count_of("noise") + self.count_of("uniform")

    @property
    def ranks(self) -> list[int]:
        return [instruction[3] for instruction in self.code if instruction[0] == "outer"]


class Call:
    """A program together with the data that it runs on in one slab."""

    __slots__ = (
        "_aliases",
        "_code",
        "_repeats",
        "_seen",
        "contiguous",
        "device_scalars",
        "keys",
        "parts",
        "program",
        "scalars",
        "slab",
        "staged",
    )

    def __init__(
        self,
        slab: Slab,
        stores: Mapping[Target, Expr],
        totals: Sequence[Expr],
        aliases: Mapping[Target, Expr | None],
    ) -> None:
        self.slab = slab
        self.parts: list[Part] = []
        self.scalars: list[float] = []
        self.device_scalars: list[torch.Tensor] = []
        self.keys: list[int] = []
        self.staged: list[torch.Tensor] | None = None
        """What `stage` gave, or tensors that stand in for those."""
        self.contiguous = True
        self._aliases: Mapping[Any, Expr | None] = aliases
        self._code: list[tuple[Any, ...]] = []
        self._seen: dict[Expr, int] = {}
        self._repeats: list[Repeat] = []
        lowered = tuple(
            [
                (self._part(vector.parts), self._lower(value))
                for vector, value in stores.items()
                if vector.parts[slab.index] is not None
            ]
        )
        sums = tuple([self._lower(total) for total in totals])
        dtypes = tuple([part.dtype for part in self.parts])
        code, repeats = tuple(self._code), tuple(self._repeats)
        self.program = Program(slab.dtype, dtypes, code, lowered, sums, repeats)

    def stage(self) -> list[torch.Tensor]:
        """All that a GPU's kernel reads, in its memory, but for the first part's addresses.

        A CUDA graph keeps a launch's arguments, so it can be replayed only with new values there.
        """
        bits = np.array(self.scalars, np.float32).view(np.int32).tolist()
        numbers = torch.tensor([*self.keys, *bits], dtype=torch.int64)
        numbers = numbers.to(self.slab.device, non_blocking=True)
        tables = [part.addresses for part in self.parts[1:]]
        return [*tables, *(scalar.float() for scalar in self.device_scalars), numbers]

    def _part(self, parts: list[Part | None], elementwise: bool = True) -> int:
        part = parts[self.slab.index]
        if part is None:
            raise UsageError("A buffer is read on tensors that it does not cover; use by_shape().")
        # Kernels follow raw addresses, so a wrong shape would corrupt memory.
        if elementwise and part.shapes is not self.slab.shapes and part.shapes != self.slab.shapes:
            raise UsageError("An expression mixes buffers of different shapes.")
        if part not in self.parts:
            self.parts.append(part)
            self.contiguous &= part.contiguous
        return self.parts.index(part)

    def _lower(self, node: Expr) -> int:
        position = self._seen.get(node)
        if position is not None:
            return position
        op = node.op
        if op == "by_shape":
            return self._lower(node.args[0 if self.slab.matrices else 1])
        if op == "by_precision":
            return self._lower(node.args[0 if self.slab.dtype.itemsize == 2 else 1])
        if op == "vector":
            meaning = self._aliases.get(node, node.value)
            if meaning is None:
                raise UsageError(
                    "A probe direction cannot read the weights, because the probe could not be "
                    "undone. Store what it needs in a buffer first, with assign()."
                )
            return self._lower(meaning)
        args = node.args
        if op == "sum":
            lower = self._lower_many if len(args) > _FEW_TERMS else self._lower_sum
            position = self._seen[node] = lower(args)
            return position
        if len(args) == 2:
            instruction: tuple[Any, ...] = (op, self._lower(args[0]), self._lower(args[1]))
        elif args:
            instruction = (op, *[self._lower(arg) for arg in args])
        else:
            instruction = self._leaf(op, node.value)
        position = self._seen[node] = len(self._code)
        self._code.append(instruction)
        return position

    def _lower_sum(self, terms: Sequence[Expr], lower: Callable[[Expr], int] | None = None) -> int:
        """As a tree, so that long sums stay shallow."""
        if len(terms) == 1:
            return (lower or self._lower)(terms[0])
        halves = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        self._code.append(("add", *[self._lower_sum(half, lower) for half in halves]))
        return len(self._code) - 1

    def _lower_many(self, terms: Sequence[Expr]) -> int:
        """Each term gets instructions of its own, and they are a `Repeat` if those are alike."""
        first, seen, earlier, kinds = len(self._code), self._seen, len(self._repeats), set[tuple]()

        def lower(term: Expr) -> int:
            start, self._seen = len(self._code), {}
            shifts = dict.fromkeys(("noise", "uniform"), len(self.keys))
            shifts |= {"scalar": len(self.scalars), "device_scalar": 0}
            shifts |= dict.fromkeys(("load", "each", "outer"), 0)
            position = self._lower(term)
            own = self._code[start:]
            kinds.add(
                tuple((op, *(at - shifts.get(op, start) for at in rest)) for op, *rest in own)
            )
            return position

        total, self._seen = self._lower_sum(terms, lower), seen
        if len(kinds) == 1:
            term = range(first, first + len(kinds.pop()))
            self._repeats[earlier:] = [Repeat(term, len(terms), total)]
        return total

    def _leaf(self, op: str, value: Any) -> tuple[Any, ...]:
        if op in ("scalar", "group_scalar"):
            self.scalars.append(value if op == "scalar" else value[self.slab.group])
            return ("scalar", len(self.scalars) - 1)
        if op in ("noise", "uniform"):
            self.keys.append(value)
            return (op, len(self.keys) - 1)
        if op == "device_scalar":
            self.device_scalars.append(value.to(self.slab.device))
            return (op, len(self.device_scalars) - 1)
        if op == "outer":
            left, right = (self._part(factor.parts, elementwise=False) for factor in value)
            return (op, left, right, self._rank(self.parts[left], self.parts[right]))
        if op == "each":
            return (op, self._part(value.parts, elementwise=False))
        return (op, self._part(value))

    def _rank(self, left: Part, right: Part) -> int:
        (rows, inner), (right_inner, columns) = left.sides, right.sides
        if not (
            self.slab.matrices
            and (rows, columns) == self.slab.sides
            and len({*inner, *right_inner}) == 1
            and left.dtype == right.dtype == compute_dtype(self.slab.dtype)
        ):
            raise UsageError(
                "outer() takes, for each matrix, full-precision factors of shapes (rows, rank) "
                "and (rank, columns), with one rank throughout."
            )
        return inner[0]


class Backend(Protocol):
    name: str

    def run(self, call: Call) -> list[Any]:
        """Make the call's stores and return its totals."""
        ...


_seconds, _depth = 0.0, 0
"""The time spent on compiling, which a training clock leaves out."""


def compile_seconds() -> float:
    return _seconds


def is_compiling() -> bool:
    return _depth > 0


@contextmanager
def compiling() -> Iterator[None]:
    global _seconds, _depth
    _depth += 1
    before, start = _seconds, time.perf_counter()
    try:
        yield
    finally:
        _depth -= 1
        _seconds = before + time.perf_counter() - start

"""Lazy elementwise expressions over all trainable weights. Building one computes nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import torch

from zobench.kernels.slab import Part

# Mixed into keys, so that one key gives unrelated normals, signs and roundings.
_SIGNS, _ROUNDINGS = 0x243F6A8885A308D3, 0x13198A2E03707344


class Expr:
    """One value per weight. Combine with ``+ - * / **``, ``<``, ``<=``, ``abs`` and numbers."""

    __slots__ = ("args", "op", "value")
    # Makes a NumPy scalar on the left of an operator defer to us.
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> None:
        self.op = op
        self.args = args
        self.value = value

    def __add__(self, other: Operand) -> Expr:
        return Expr("add", (self, as_expr(other)))

    def __sub__(self, other: Operand) -> Expr:
        return Expr("sub", (self, as_expr(other)))

    def __rsub__(self, other: Operand) -> Expr:
        return Expr("sub", (as_expr(other), self))

    def __mul__(self, other: Operand) -> Expr:
        return Expr("mul", (self, as_expr(other)))

    def __truediv__(self, other: Operand) -> Expr:
        return Expr("div", (self, as_expr(other)))

    def __rtruediv__(self, other: Operand) -> Expr:
        return Expr("div", (as_expr(other), self))

    def __pow__(self, exponent: Operand) -> Expr:
        if isinstance(exponent, int | float) and abs(exponent) in (0.5, 1, 2, 3, 4):
            # Many times cheaper than a general power.
            if exponent < 0:
                return 1.0 / self**-exponent
            square = self.square()
            cheap = {0.5: self.sqrt(), 1: self, 2: square, 3: square * self, 4: square.square()}
            return cheap[exponent]
        return Expr("pow", (self, as_expr(exponent)))

    def __rpow__(self, base: Operand) -> Expr:
        return Expr("pow", (as_expr(base), self))

    def __neg__(self) -> Expr:
        return self * -1.0

    def __abs__(self) -> Expr:
        return Expr("abs", (self,))

    def __lt__(self, other: Operand) -> Expr:
        """1 where true, 0 elsewhere."""
        return Expr("less", (self, as_expr(other)))

    def __gt__(self, other: Operand) -> Expr:
        return Expr("less", (as_expr(other), self))

    def __le__(self, other: Operand) -> Expr:
        return 1.0 - (self > other)

    def __ge__(self, other: Operand) -> Expr:
        return 1.0 - (self < other)

    def __bool__(self) -> bool:
        raise TypeError("An expression has one value per weight; choose between two with where().")

    __radd__ = __add__
    __rmul__ = __mul__

    def square(self) -> Expr:
        return Expr("mul", (self, self))

    def sqrt(self) -> Expr:
        return Expr("sqrt", (self,))

    def exp(self) -> Expr:
        return Expr("exp", (self,))

    def clamp(self, min: Operand | None = None, max: Operand | None = None) -> Expr:
        """At least ``min``, then at most ``max``. NaN stays NaN."""
        raised = self if min is None else maximum(self, min)
        return raised if max is None else minimum(raised, max)

    def sign(self) -> Expr:
        return (self > 0.0) - (self < 0.0)


class Stored(Expr):
    """Values that lie in memory: their tensors in each slab, or None where there are none."""

    __slots__ = ("parts",)

    def __init__(self, parts: list[Part | None]) -> None:
        self.parts = parts
        super().__init__("vector", value=Expr("load", value=parts))


Operand: TypeAlias = Expr | float | torch.Tensor


def as_expr(value: Operand) -> Expr:
    """Wrap a number. A 0-dim tensor stays on its device, so the host does not wait for it."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, torch.Tensor) and not value.is_cpu:
        return Expr("device_scalar", value=value.reshape(()))
    return Expr("scalar", value=float(value))


def per_group(values: Sequence[float]) -> Expr:
    """A number that depends on the parameter group."""
    return Expr("group_scalar", value=values)


def per_tensor(values: Stored) -> Expr:
    """A number that depends on the tensor, read from a vector with one entry for each."""
    return Expr("each", value=values)


def gaussian(key: int) -> Expr:
    """Standard normal noise: a function of the key, the tensor and the position alone."""
    return Expr("noise", value=key)


def rademacher(key: int) -> Expr:
    """Noise of −1 and 1, equally likely, and unrelated to `gaussian` of the same key."""
    return where(Expr("uniform", value=key ^ _SIGNS) < 0.5, -1.0, 1.0)


def outer(left: Stored, right: Stored) -> Expr:
    """The product of each matrix's (rows, rank) and (rank, columns) factors."""
    return Expr("outer", value=(left, right))


def where(condition: Expr, chosen: Operand, otherwise: Operand) -> Expr:
    return Expr("where", (condition, as_expr(chosen), as_expr(otherwise)))


def maximum(first: Operand, second: Operand) -> Expr:
    one, other = as_expr(first), as_expr(second)
    return where(one < other, other, one)


def minimum(first: Operand, second: Operand) -> Expr:
    one, other = as_expr(first), as_expr(second)
    return where(other < one, other, one)


def average(old: Expr, new: Expr, decays: Sequence[float]) -> Expr:
    """β·old + (1−β)·new, given each parameter group's β. 1−β is taken in float64."""
    return per_group(decays) * old + per_group([1 - decay for decay in decays]) * new


def combine(gains: Sequence[float], directions: Sequence[Expr]) -> Expr:
    """Σ gainᵢ·directionᵢ."""
    return Expr("sum", tuple(each * gain for gain, each in zip(gains, directions, strict=True)))


def by_shape(matrices: Operand, vectors: Operand) -> Expr:
    """One expression for tensors of two or more dimensions, another for the rest."""
    return Expr("by_shape", (as_expr(matrices), as_expr(vectors)))


def rounded(value: Expr) -> Expr:
    """``value`` as the weights' dtype would hold it."""
    return Expr("round", (value,))


def stochastically_rounded(value: Expr, key: int) -> Expr:
    """One of the two numbers around ``value`` in the weights' dtype, with ``value`` as its mean.

    In float32 and float64 it is ``value`` itself.
    """
    spacing = Expr("spacing", (value,))
    steps = value / spacing
    below = Expr("floor", (steps,))
    up = Expr("uniform", value=key ^ _ROUNDINGS) < steps - below
    return Expr("by_precision", (rounded((below + up) * spacing), value))

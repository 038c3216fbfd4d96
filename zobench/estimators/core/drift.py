"""How far the probes alone move half-precision weights.

Undoing a probe leaves rounding errors behind. On some steps they are measured on the first rows
of every tensor, and the steps' errors are added up as a random walk.
"""

import math

import torch

from zobench.estimators.core.binding import numbers_by_tensor
from zobench.kernels.expr import Expr, rounded
from zobench.kernels.space import Shape, Space, Vector

_SAMPLE = 1 << 16
_LONGEST_GAP = 256


def is_due(step: int) -> bool:
    """At 0, 1, 2, 4 and so on, since the first steps differ most, and then regularly.

    The gap is odd, so that a method which alternates between two kinds of step shows both.
    """
    return step & (step - 1) == 0 if step < _LONGEST_GAP else step % (_LONGEST_GAP + 1) == 0


class Sample:
    """Some of the weights, as they were before a step."""

    def __init__(self, weights: Vector) -> None:
        self._share = min(1.0, _SAMPLE / weights.space.size)
        self._space = weights.space.reshaped(self._cropped_shape)
        self._before = self._space.full()
        for kept, tensor in zip(self._before.held, self._cropped(weights).held, strict=True):
            kept.copy_(tensor)
        pairs = zip(weights.held, self._before.held, strict=True)
        self._stands_for = [whole.numel() / part.numel() for whole, part in pairs]

    def squared_error(self, restored: Expr, vectors: list[Vector]) -> float:
        """‖restored − before‖² / ‖before‖². ``restored`` reads the memory of ``vectors``."""
        done: dict[Expr, Expr] = {v.memory: self._cropped(v) for v in vectors}
        error = rounded(self._on_sample(restored, done)) - self._before
        weight = numbers_by_tensor(self._space, self._stands_for)
        totals = [error.square() * weight, self._before.square() * weight]
        squared, norm = map(float, self._space.sweep({}, totals))
        return squared / norm if norm else 0.0

    def _on_sample(self, node: Expr, done: dict[Expr, Expr]) -> Expr:
        if node not in done:
            if isinstance(node, Vector):
                done[node] = self._cropped(node)
            elif node.op == "outer":
                done[node] = Expr("outer", value=(self._cropped(node.value[0]), node.value[1]))
            else:
                args = tuple(self._on_sample(arg, done) for arg in node.args)
                done[node] = Expr(node.op, args, node.value)
        return done[node]

    def _cropped_shape(self, shape: Shape) -> Shape:
        return (math.ceil(shape[0] * self._share), *shape[1:]) if shape else shape

    def _cropped(self, vector: Vector) -> Vector:
        def crop(tensor: torch.Tensor | None) -> torch.Tensor | None:
            if tensor is None or not tensor.ndim:
                return tensor
            return tensor[: self._cropped_shape(tensor.shape)[0]]

        space: Space = vector.space.reshaped(self._cropped_shape)
        return space.wrap(list(map(crop, vector.tensors)))  # type: ignore[arg-type]

"""SubZero: MeZO along √(ab)/r·UZVᵀ, with orthonormal U and V kept for an interval.

A tensor with a single row or column is a vector: it gets dense noise and no decay.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .base import (
    CORE,
    LEFT_FACTOR,
    RIGHT_FACTOR,
    Closure,
    Textbook,
    is_matrix,
    matrix_shape,
    orthonormal_columns,
)


class SubZero(Textbook):
    def __init__(
        self, params: Sequence[Tensor], *, rank: int = 24, interval: int = 1000, **common: Any
    ) -> None:
        views = [x.detach().squeeze() if x.squeeze().ndim < 2 else x for x in params]
        super().__init__(views, **common)
        self.rank = rank
        self.interval = interval
        self.bases: dict[int, tuple[Tensor, Tensor]] = {}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        if self.t % self.interval == 0:
            self.bases = {i: self.draw_bases(i) for i, x in enumerate(self.params) if is_matrix(x)}
        self.descend(self.z, self.slope(closure, self.z))

    def draw_bases(self, i: int) -> tuple[Tensor, Tensor]:
        a, b = matrix_shape(self.params[i])
        r = min(self.rank, a, b)
        left, right = self.draw(i, LEFT_FACTOR, (a, r)), self.draw(i, RIGHT_FACTOR, (r, b)).T
        return orthonormal_columns(left), orthonormal_columns(right)

    def z(self, i: int) -> Tensor:
        x = self.params[i]
        if not is_matrix(x):
            return self.draw(i)
        u, v = self.bases[i]
        r = u.shape[1]
        core = math.sqrt(x.numel()) / r * self.draw(i, CORE, (r, r))
        return (u @ core @ v.T).view(x.shape)

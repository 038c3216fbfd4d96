"""LOREN, with each probe's update made in turn."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from .base import RIGHT_FACTOR, Closure, Textbook, is_matrix, matrix_shape


class LOREN(Textbook):
    def __init__(
        self,
        params: Sequence[Tensor],
        *,
        queries: int = 6,
        beta: float = 0.9,
        damping: float = 0.1,
        direction_rate: float = 1e-3,
        **common: Any,
    ) -> None:
        super().__init__(params, **common)
        self.queries, self.beta, self.rho, self.rate = queries, beta, damping, direction_rate
        self.shapes = [matrix_shape(x) if is_matrix(x) else (1, x.numel()) for x in self.params]
        self.a = [self.draw(i, RIGHT_FACTOR, (1, n)) for i, (_, n) in enumerate(self.shapes)]
        self.m = self.zeros()

    def advance(self, closure: Closure, anchor: Closure) -> None:
        count, eps = self.queries, self.eps
        on_rows = [a.clone().expand(shape) for a, shape in zip(self.a, self.shapes, strict=True)]

        def terms(k: int, i: int) -> tuple[Tensor, Tensor]:
            """zₖ, and the gradient for A of its log density."""
            big_a, u = on_rows[i], self.draw(i, k).view(self.shapes[i])
            s, c = big_a.square().sum(), (big_a * u).sum()
            q = (self.rho + s).sqrt()
            kappa = (self.rho**0.5 + q) / (s * q)
            z = (u - kappa * c * big_a).view(self.params[i].shape)
            return z, (c * u - big_a - kappa * (c**2 - s) * big_a) / q

        def z(k: int, i: int) -> Tensor:
            return terms(k, i)[0]

        losses = [self.probe_ahead(closure, partial(z, k)) for k in range(count)]
        self.decay(self.lr)
        for k, loss in enumerate(losses):
            w = loss - sum(losses) / count
            for i, x in enumerate(self.params):
                direction, score = terms(k, i)
                g = w * direction / (eps * (count - 1))
                x.sub_(self.m[i].mul_(self.beta).add_(g) if is_matrix(x) else g, alpha=self.lr)
                self.a[i] -= self.rate * w * eps**2 * score.sum(0) / (count - 1)

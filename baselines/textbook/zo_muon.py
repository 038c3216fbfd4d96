"""ZO-Muon: forward slopes cₖ along P·Zₖ; W ← W − η·P·orth(mean cₖ·Zₖ).

P is orthonormal and kept for an interval. 1-D tensors follow mean cₖ·zₖ at a rate of their own.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .base import (
    CORE,
    DENSE,
    LEFT_FACTOR,
    Closure,
    Textbook,
    is_matrix,
    matrix_shape,
    orthonormal_columns,
    widen,
)


def orthogonalise(g: Tensor) -> Tensor:
    """Push all singular values towards 1 by five steps of Muon's Newton-Schulz quintic."""
    x = g / (torch.linalg.matrix_norm(g) + 1e-7)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.7750 * gram) @ x
    return x


class ZOMuon(Textbook):
    def __init__(
        self,
        params: Sequence[Tensor],
        *,
        rank: int = 64,
        interval: int = 100,
        queries: int = 4,
        vector_lr: float = 1e-7,
        **common: Any,
    ) -> None:
        super().__init__(params, **common)
        self.rank = rank
        self.interval = interval
        self.queries = queries
        self.vector_lr = vector_lr
        self.bases: dict[int, Tensor] = {}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        if self.t % self.interval == 0:
            self.bases = {i: self.draw_basis(i) for i, x in enumerate(self.params) if is_matrix(x)}
        centre = float(closure())
        slopes = [
            (self.probe_ahead(closure, partial(self.z, k=k)) - centre) / self.eps
            for k in range(self.queries)
        ]
        self.decay(self.lr)
        for i, x in enumerate(self.params):
            g = torch.stack([c * widen(self.core(i, k)) for k, c in enumerate(slopes)]).mean(0)
            if is_matrix(x):
                x.add_((widen(self.bases[i]) @ orthogonalise(g)).view(x.shape), alpha=-self.lr)
            else:
                x.add_(g, alpha=-self.vector_lr)

    def draw_basis(self, i: int) -> Tensor:
        """Gram-Schmidt's basis: each column points along the Gaussian column that it came from."""
        a, _ = matrix_shape(self.params[i])
        gaussian = self.draw(i, LEFT_FACTOR, (a, min(self.rank, a)))
        basis = orthonormal_columns(gaussian)
        return basis * (basis * gaussian).sum(0).sign()

    def core(self, i: int, k: int) -> Tensor:
        """Zₖ of a matrix, or the whole zₖ of a 1-D tensor."""
        x = self.params[i]
        if not is_matrix(x):
            return self.draw(i, DENSE + k)
        _, b = matrix_shape(x)
        return self.draw(i, CORE + k, (self.bases[i].shape[1], b))

    def z(self, i: int, k: int) -> Tensor:
        x, core = self.params[i], self.core(i, k)
        return (self.bases[i] @ core).view(x.shape) if is_matrix(x) else core

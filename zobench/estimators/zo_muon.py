from itertools import chain
from typing import Any

import torch

from zobench.estimators.base import Closure, OneSidedEstimator
from zobench.estimators.lozo import CORE_STREAM, LEFT_STREAM
from zobench.estimators.subzero import leading, set_basis
from zobench.estimators.validation import RATE, Around, Choice, whole
from zobench.kernels.expr import Expr, by_shape, combine, outer
from zobench.kernels.stacks import in_stacks
from zobench.kernels.torch_internals import copy_each
from zobench.migrations import Conditions


def orthogonalised(matrices: torch.Tensor) -> torch.Tensor:
    """Muon's five Newton-Schulz steps, which bring every singular value near 1."""
    x = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-7)
    for _ in range(5):
        gram = x @ x.mT
        x = 3.4445 * x + (-4.7750 * gram + 2.0315 * gram @ gram) @ x
    return x


class ZOMuon(OneSidedEstimator):
    """An orthogonalised estimate inside a random subspace P of each matrix:

        cᵢ = [L(W + ε·P·Zᵢ) − L(W)] / ε,  W ← W − η·P·orth(mean cᵢ·Zᵢ)

    P is orthonormal and kept for ``interval`` steps; the K matrices Zᵢ are Gaussian. Other tensors
    take the plain averaged estimate at their own rate. K + 1 forward passes; the state is P.

    Lang et al., "Powering Up Zeroth-Order Training via Subspace Gradient Orthogonalization",
    arXiv:2602.17155.

    On a refresh the authors' trainer redraws P for every query, and we draw it once. Newton-Schulz
    runs in float32. The default rate is theirs for OPT-13B.

    Args:
        rank: The columns of P, or a matrix's rows if that is less.
        interval: Steps between draws of P.
        queries: The number of directions K.
        vector_lr: The rate for tensors that are not matrices.
    """

    options = {"lr": 1e-2, "rank": 64, "interval": 100, "queries": 4, "vector_lr": 1e-7}
    rules = {"rank": whole(1), "interval": whole(1), "queries": whole(1), "vector_lr": RATE}
    follow_lr = ("vector_lr",)
    search_space = {"lr": Around(10), "rank": Choice(16, 64)}

    @classmethod
    def algorithm_version_under(cls, conditions: Conditions) -> int:
        return 3 if conditions.on_gpu else 2

    def advance(self, closure: Closure, anchor: Closure) -> None:
        rank, eps, count = self.hyper["rank"], self.hyper["eps"], self.hyper["queries"]
        basis = self.buffer("left", 0.0, "full", "matrices", shape=lambda a, b: (a, rank))
        # A probe is undone from the core that made it, so consecutive probes take turns.
        cores = [self.scratch(f"core{turn}", shape=lambda a, b: (rank, b)) for turn in range(2)]
        as_released = self.algorithm_version >= 2
        ranks = [
            min(rank, p.shape[0], rank if as_released else z.shape[1])
            for p, z in zip(basis.held, cores[0].held, strict=True)
        ]
        if self.due(self.hyper["interval"]):
            self.assign({basis: self.noise(LEFT_STREAM)})
            for p, r in zip(basis.held, ranks, strict=True):
                set_basis(p, leading(p, p.shape[0], r), fix_signs=as_released)

        def probe(k: int) -> Expr:
            self.assign({cores[k % 2]: self.noise(CORE_STREAM + k)})
            return by_shape(outer(basis, cores[k % 2]), self.noise(k)) * eps

        here, *losses = self.losses_along(closure, chain([None], map(probe, range(count))))
        gains = [(loss - here) / (eps * count) for loss in losses]

        estimate = cores[count % 2]
        self.assign({estimate: combine(gains, [self.noise(CORE_STREAM + k) for k in range(count)])})
        used = [z if r == rank else z[:r] for z, r in zip(estimate.held, ranks, strict=True)]
        each: Any = in_stacks if self.algorithm_version >= 3 else map
        copy_each(used, [*each(orthogonalised, used)])
        dense = combine(gains, [self.noise(k) for k in range(count)])
        rate = by_shape(self.per_group("lr"), self.per_group("vector_lr"))
        self.descend(by_shape(outer(basis, estimate), dense), lr=rate)

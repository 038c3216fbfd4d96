import math
from typing import Any

import torch

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.lozo import CORE_STREAM, LEFT_STREAM, RIGHT_STREAM
from zobench.estimators.validation import Around, Choice, whole
from zobench.kernels.expr import by_shape, outer
from zobench.kernels.stacks import in_stacks
from zobench.kernels.torch_internals import copy_each
from zobench.migrations import Conditions, is_thin


class SubZero(ZOEstimator):
    """MeZO in a random subspace of each a × b matrix, along √(ab)/r · U·Z·Vᵀ.

    U and V are orthonormal and kept for ``interval`` steps; Z is a new r × r Gaussian at every
    step. Other tensors, and those with a single row or column, count as vectors and get dense
    noise. Two forward passes; the state is U and V.

    Yu et al., "Zeroth-Order Fine-Tuning of LLMs in Random Subspaces", arXiv:2410.08989.

    Unlike the authors' trainer, we do not reshape thin adapters, and flatten tensors of more
    dimensions where it uses dense noise. The default rate is MeZO's.

    Args:
        rank: r, or a matrix's shorter side if that is less.
        interval: Steps between draws of U and V.
    """

    options = {"rank": 24, "interval": 1000}
    rules = {"rank": whole(1), "interval": whole(1)}
    search_space = {"lr": Around(10), "rank": Choice(8, 24), "interval": Choice(50, 1000)}

    @classmethod
    def algorithm_version_under(cls, conditions: Conditions) -> int:
        return 3 if conditions.on_gpu else 2 if conditions.trains_thin_matrix() else 1

    def _shaped(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.squeeze() if self.algorithm_version >= 2 and is_thin(tensor.shape) else tensor

    def advance(self, closure: Closure, anchor: Closure) -> None:
        rank = self.hyper["rank"]
        left = self.buffer("left", 0.0, "full", "matrices", shape=lambda a, b: (a, rank))
        right = self.buffer("right", 0.0, "full", "matrices", shape=lambda a, b: (rank, b))
        if self.due(self.hyper["interval"]):
            self.assign({left: self.noise(LEFT_STREAM)})
            self.assign({right: self.noise(RIGHT_STREAM)})
            for u, v in zip(left.held, right.held, strict=True):
                r = min(rank, u.shape[0], v.shape[1])
                set_basis(u, leading(u, u.shape[0], r))
                set_basis(v.T, v[:r].T)

        cores = self.scratch("core", shape=lambda a, b: (rank, rank))
        mixed = self.scratch("mixed", shape=lambda a, b: (a, rank))
        self.assign({cores: self.noise(CORE_STREAM)})
        each: Any = in_stacks if self.algorithm_version >= 3 else map
        copy_each(mixed.held, [*each(scaled_product, left.held, cores.held, right.held)])
        direction = by_shape(outer(mixed, right), self.noise())
        self.descend(self.slope(closure, direction) * direction)


def scaled_product(u: torch.Tensor, core: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
    """U·Z·√(ab)/r for an a by b matrix or a stack of them, padded to the full rank."""
    (a, rank), b = u.shape[-2:], v.shape[-1]
    r = min(rank, a, b)
    used = core.flatten(-2)[..., : r * r].unflatten(-1, (r, r))
    product = u[..., :r] @ (used * (math.sqrt(a * b) / r))
    return torch.nn.functional.pad(product, (0, rank - r))


def leading(noise: torch.Tensor, rows: int, columns: int) -> torch.Tensor:
    """The start of a tensor of noise, as a matrix that may be smaller."""
    return noise.view(-1)[: rows * columns].view(rows, columns)


def set_basis(factor: torch.Tensor, gaussian: torch.Tensor, fix_signs: bool = False) -> None:
    """Fill ``factor`` with orthonormal columns that span those of ``gaussian``.

    The kernels want one rank for all matrices, so a smaller matrix pads its factors with zeros.
    ``fix_signs`` takes the one QR decomposition whose R has a positive diagonal.
    """
    basis, triangle = torch.linalg.qr(gaussian)
    if fix_signs:
        basis = torch.where(triangle.diagonal() < 0, -basis, basis)
    factor.zero_()[:, : basis.shape[1]] = basis

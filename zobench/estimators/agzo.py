import functools

import torch
from torch import Tensor

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.lozo import CORE_STREAM, LEFT_STREAM
from zobench.estimators.validation import whole
from zobench.kernels.expr import by_shape, outer, where
from zobench.kernels.noise import noise_key, normal
from zobench.kernels.slab import compute_dtype
from zobench.kernels.torch_internals import copy_each
from zobench.migrations import Conditions


def orthonormal(columns: Tensor) -> Tensor:
    """The Q of a QR decomposition. One column needs none, and gets the sign that it would give."""
    if columns.shape[1] > 1:
        return torch.linalg.qr(columns).Q
    return torch.nn.functional.normalize(columns, dim=0) * torch.where(columns[0] < 0, 1, -1)


class AGZO(ZOEstimator):
    """MeZO along the directions in which each linear layer's inputs are largest.

    A pass at the weights gives each layer's input H. Three power iterations from a Gaussian
    sketch find an orthonormal A for its leading ``rank`` directions. Then z = RAᵀ with Gaussian R,
    other tensors get dense noise, as does a matrix that is also an embedding, and x ← x − η·p·z.
    Three forward passes and no state.

    Lin et al., arXiv:2601.17261, at second hand.

    The passes follow the port in AIM-ZO; a summary of the paper has two. Not confirmed: any scaling
    of z, and the treatment of padding, which we leave out. Micro-batches' bases are merged by a
    further power iteration.

    Args:
        rank: The columns of A.
    """

    options = {"rank": 1}
    rules = {"rank": whole(1)}

    @classmethod
    def algorithm_version_under(cls, conditions: Conditions) -> int:
        return 3

    def advance(self, closure: Closure, anchor: Closure) -> None:
        rank = self.hyper["rank"]

        @functools.cache
        def sketch(tokens: int, device: torch.device) -> Tensor:
            key = noise_key(self.seed, self.steps, CORE_STREAM)
            return normal(key, 0, 0, tokens * rank, device).view(tokens, rank)

        def leading(inputs: Tensor) -> tuple[Tensor, Tensor]:
            """A, and its columns scaled by how much of the inputs lies along each."""
            inputs = inputs.to(compute_dtype(inputs.dtype))
            found = (transposed := inputs.T) @ sketch(len(inputs), inputs.device).to(inputs)
            for _ in range(3):
                # One column needs only to stay in range, and gets its sign at the end.
                found = orthonormal(found) if rank > 1 else found.div_(found.norm() + 1e-30)
                found = transposed @ (inputs @ found)
            basis = orthonormal(found)
            return basis, basis * torch.linalg.vector_norm(inputs @ basis, dim=0)

        inputs, z = self.layer_inputs(closure, leading), self.noise()
        dense = inputs.tied if self.algorithm_version >= 3 else inputs.transposed
        found = {name: calls for name, calls in inputs.items() if name not in dense}
        if found:
            left = self.scratch("left", shape=lambda rows, columns: (rows, rank))
            right = self.scratch("right", shape=lambda rows, columns: (rank, columns))
            self.assign({left: self.noise(LEFT_STREAM)})
            if inputs.transposed:
                self.assign({right: self.noise(LEFT_STREAM)})
            factors, bases = [], []
            for name, rows, columns in zip(self.names, left.tensors, right.tensors, strict=True):
                if rows is not None and columns is not None and (calls := found.get(name)):
                    # Micro-batches give a basis each, which then stand in for their inputs.
                    if len(calls) > 1:
                        calls = [leading(torch.cat([scaled for _, scaled in calls], 1).T)]
                    factors.append(rows if name in inputs.transposed else columns.T)
                    basis, missing = calls[0][0], rank - calls[0][0].shape[1]
                    bases.append(torch.nn.functional.pad(basis, (0, missing)) if missing else basis)
            copy_each(factors, bases)
            low_rank = outer(left, right)
            if len(found) < len(self.matrices):
                low_rank = where(self.only(*found), low_rank, z)
            z = by_shape(low_rank, z)
        self.scalars["linear_layers"] = len(found)
        self.descend(self.slope(closure, z) * z)

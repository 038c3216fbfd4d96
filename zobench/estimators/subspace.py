"""Random orthonormal bases, for the methods that probe inside a subspace.

The kernels want one rank for all matrices, so a matrix smaller than the rank pads its factors with
zeros.
"""

import torch


def leading(noise: torch.Tensor, rows: int, columns: int) -> torch.Tensor:
    """The start of a tensor of noise, as a matrix that may be smaller."""
    return noise.view(-1)[: rows * columns].view(rows, columns)


def set_basis(factor: torch.Tensor, gaussian: torch.Tensor, fix_signs: bool = False) -> None:
    """Fill ``factor`` with orthonormal columns that span those of ``gaussian``.

    ``fix_signs`` takes the one QR decomposition whose R has a positive diagonal.
    """
    basis, triangle = torch.linalg.qr(gaussian)
    if fix_signs:
        basis = torch.where(triangle.diagonal() < 0, -basis, basis)
    factor.zero_()[:, : basis.shape[1]] = basis

"""Choosing torch's matrix products and attention kernels, instead of inheriting them."""

import warnings

import torch

from zobench.errors import UsageError
from zobench.kernels.precision import Matmul, measured_matmul, set_matmul


def choose_matmul(matmul: Matmul, device: torch.device) -> None:
    """For the whole process, since a method's own products and a backward pass count too."""
    set_matmul(matmul)
    # cuDNN builds a plan for each new shape, which the first method of a grid would pay for.
    torch.backends.cuda.enable_cudnn_sdp(False)
    torch.backends.cuda.enable_flash_sdp(True)
    torch.backends.cuda.enable_mem_efficient_sdp(True)
    torch.backends.cuda.enable_math_sdp(True)
    if measured_matmul(device) == matmul:
        return
    if matmul == "float32":
        raise UsageError(
            f"Matrix products on {device.type} are rounded although torch was told not to round "
            "them. Unset NVIDIA_TF32_OVERRIDE and ONEDNN_DEFAULT_FPMATH_MODE, or accept it with "
            "--set matmul=tf32."
        )
    warnings.warn(
        f'matmul = "tf32" has no effect on this {device.type} device, whose products stay in '
        "float32. It needs an NVIDIA GPU from Ampere on, without NVIDIA_TF32_OVERRIDE=0.",
        RuntimeWarning,
        stacklevel=2,
    )

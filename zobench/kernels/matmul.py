"""How torch multiplies float32 matrices, which GPU images and other libraries also set."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, Literal

import torch

from zobench.errors import UsageError

Matmul = Literal["float32", "tf32"]


def set_matmul(matmul: Matmul) -> None:
    """Set the precision for the whole process, whatever the environment asked for."""
    # The older calls keep both of torch's interfaces in step. It refuses to read a mixture.
    torch.set_float32_matmul_precision("high" if matmul == "tf32" else "highest")
    torch.backends.cudnn.allow_tf32 = matmul == "tf32"
    for switch in _switches():
        switch.fp32_precision = "tf32" if matmul == "tf32" else "ieee"


def true_float32() -> AbstractContextManager[None]:
    """For a comparison whose tolerance is float32's rounding."""
    return using_matmul("float32")


@contextmanager
def using_matmul(matmul: Matmul) -> Iterator[None]:
    """The settings are put back afterwards."""
    products, convolutions = "highest", True
    with suppress(RuntimeError):
        products = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        convolutions = torch.backends.cudnn.allow_tf32
    saved = [(switch, switch.fp32_precision) for switch in _switches()]
    set_matmul(matmul)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(products)
        torch.backends.cudnn.allow_tf32 = convolutions
        for switch, value in saved:
            switch.fp32_precision = value


def measured_matmul(device: torch.device) -> Matmul:
    """What a product on ``device`` does now. Drivers have switches that torch does not see."""
    # TF32 keeps ten bits, and a small product might not reach the tensor cores.
    values = torch.full((256, 256), 1 + 2**-16, dtype=torch.float32, device=device)
    product = torch.nn.functional.linear(values, torch.eye(256, dtype=values.dtype, device=device))
    return "float32" if torch.equal(product, values) else "tf32"


def has_tf32(device: torch.device) -> bool:
    if device.type != "cuda":
        return False
    with using_matmul("tf32"):
        return measured_matmul(device) == "tf32"


def _switches() -> tuple[Any, ...]:
    backends: Any = torch.backends
    found = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.matmul
    # In torch 2.9, importing the submodule cudnn.rnn replaces the switch of that name.
    return tuple(switch for switch in found if hasattr(switch, "fp32_precision"))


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

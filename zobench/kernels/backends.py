"""Choosing the back end for a device."""

import functools
import os

import torch

from zobench.errors import ZobenchError, unknown, warn_slow
from zobench.kernels.compile_clock import compiling
from zobench.kernels.cuda.requirements import missing_requirements, version_advice
from zobench.kernels.plain import PlainBackend
from zobench.kernels.program import Backend
from zobench.kernels.selfcheck import disagreement

CHOICES = ("auto", "precise", "plain")


class KernelsUnavailableError(ZobenchError, RuntimeError):
    """The GPU's kernels cannot run here, or give wrong results."""


def backend_for(device: torch.device, dtype: torch.dtype, choice: str = "auto") -> Backend:
    """The back end for these weights: the slower of ``choice`` and ``ZOBENCH_BACKEND``.

    ``auto`` is the fastest, ``precise`` has the first release's bits on a GPU too, and ``plain``
    uses no generated kernel.
    """
    choices = (choice, os.environ.get("ZOBENCH_BACKEND") or "auto")
    for name in set(choices) - set(CHOICES):
        raise unknown("ZOBENCH_BACKEND", name, CHOICES)
    choice = max(choices, key=CHOICES.index)
    if choice == "plain":
        return PlainBackend()
    if device.type == "cpu":
        from zobench.kernels.cpu.backend import CpuBackend, supports

        if supports(dtype):
            return CpuBackend()
    if device.type == "cuda" and dtype != torch.float64:
        # AMD's GPUs also answer to "cuda", and lack the fast arithmetic's instructions.
        return checked_triton(device, dtype, choice == "precise" or bool(torch.version.hip))
    warn_slow(
        f"There are no fused kernels for {dtype} on this {device.type} device, so the optimizer "
        "uses plain torch, which is many times slower. Use another dtype or device, or accept "
        "it with ZOBENCH_BACKEND=plain."
    )
    return PlainBackend()


def choice_giving(name: str) -> str:
    """The choice that leads to the back end of this name."""
    return {"plain": "plain", "triton-precise": "precise"}.get(name, "auto")


@functools.cache
def checked_triton(device: torch.device, dtype: torch.dtype, precise: bool = False) -> Backend:
    """Triton, once it has matched the plain path on this device."""
    cause = None
    with compiling():
        try:
            from zobench.kernels.cuda.backend import TritonBackend

            backend = TritonBackend(precise)
            problem = disagreement(backend, device, dtype)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a missing compiler or driver surfaces as almost anything
            cause = error
            problem = _reason(error)
    if problem is None:
        return backend
    fixes = missing_requirements() if cause else []
    if not fixes:
        fixes.append(version_advice())
        if not precise:
            fixes.append("ZOBENCH_BACKEND=precise tries simpler and slower kernels.")
    raise KernelsUnavailableError(
        f"The Triton kernels {'cannot run' if cause else 'failed their check'} on {device} "
        f"({problem}). {' '.join(fixes)} To go on without them, many times more slowly, set "
        "ZOBENCH_BACKEND=plain."
    ) from cause


def _reason(error: BaseException) -> str:
    """Triton wraps an error once for each calling function, with that function's source."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"

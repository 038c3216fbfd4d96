"""Choosing the back end for a device."""

import functools
import os
import warnings

import torch

from zobench.errors import unknown
from zobench.kernels.compile_clock import compiling
from zobench.kernels.plain import PlainBackend
from zobench.kernels.program import Backend
from zobench.kernels.selfcheck import disagreement


def backend_for(device: torch.device, dtype: torch.dtype) -> Backend:
    """The fastest back end that works here. ``ZOBENCH_BACKEND=plain`` turns the fast ones off."""
    choice = os.environ.get("ZOBENCH_BACKEND", "auto")
    if choice not in ("auto", "plain"):
        raise unknown("ZOBENCH_BACKEND", choice, ["auto", "plain"])
    if choice == "auto" and device.type == "cpu":
        from zobench.kernels.cpu.backend import CpuBackend, supports

        if supports(dtype):
            return CpuBackend()
    if choice == "auto" and device.type == "cuda" and dtype != torch.float64:
        return checked_triton(device, dtype)
    return PlainBackend()


@functools.cache
def checked_triton(device: torch.device, dtype: torch.dtype) -> Backend:
    """Triton, once it has matched the plain path on this device; otherwise the plain path."""
    with compiling():
        try:
            from zobench.kernels.cuda.backend import TritonBackend

            backend = TritonBackend()
            problem = disagreement(backend, device, dtype)
        except Exception as error:  # a missing compiler or driver surfaces as almost anything
            problem = f"{type(error).__name__}: {error}"
    if problem is None:
        return backend
    warnings.warn(
        f"The Triton kernels failed their check on {device} ({problem}). Using the plain torch "
        "path, which gives the same results more slowly.",
        RuntimeWarning,
        stacklevel=2,
    )
    return PlainBackend()

"""Choosing the back end for a device."""

import functools
import importlib.metadata
import importlib.util
import os
import shutil
import sys
import sysconfig
from pathlib import Path

import torch

from zobench.errors import ZobenchError, unknown, warn_slow
from zobench.kernels.plain import PlainBackend
from zobench.kernels.program import Backend, compiling
from zobench.kernels.selfcheck import disagreement

CHOICES = ("auto", "unrolled", "precise", "plain")


class KernelsUnavailableError(ZobenchError, RuntimeError):
    """The GPU's kernels cannot run here, or give wrong results."""


def backend_for(device: torch.device, dtype: torch.dtype, choice: str = "auto") -> Backend:
    """The back end for these weights: the slower of ``choice`` and ``ZOBENCH_BACKEND``.

    ``auto`` is the fastest. On a GPU, ``unrolled`` has the bits of formats 2 and 3, and ``precise``
    those of format 1. ``plain`` uses no generated kernel.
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
        return checked_triton(device, dtype, "precise" if torch.version.hip else choice)
    warn_slow(
        f"There are no fused kernels for {dtype} on this {device.type} device, so the optimizer "
        "uses plain torch, which is many times slower. Use another dtype or device, or accept "
        "it with ZOBENCH_BACKEND=plain."
    )
    return PlainBackend()


def choice_giving(name: str) -> str:
    """The choice that leads to the back end of this name."""
    return choice if (choice := name.removeprefix("triton-")) in CHOICES else "auto"


@functools.cache
def checked_triton(device: torch.device, dtype: torch.dtype, choice: str = "auto") -> Backend:
    """Triton, once it has matched the plain path on this device."""
    cause = None
    with compiling():
        try:
            from zobench.kernels.cuda.backend import TritonBackend

            backend = TritonBackend(choice)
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
        if choice != "precise":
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


def missing_requirements() -> list[str]:
    """A sentence for each thing that Triton lacks here, with its fix."""
    missing = []
    if importlib.util.find_spec("triton") is None:
        missing.append(f"Triton is not installed: pip install '{_triton_for_torch()}'.")
    named = os.environ.get("CC")
    if named is not None and not shutil.which(named):
        missing.append(f"CC is {named!r}, which is not a program: set it to a C compiler.")
    if named is None and not (shutil.which("gcc") or shutil.which("clang")):
        missing.append(
            "Triton needs a C compiler: install gcc (apt install gcc, or module load gcc), or set "
            "CC to one."
        )
    # Debian's default scheme points under /usr/local, where Triton does not look.
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")
    if not Path(sysconfig.get_path("include", scheme), "Python.h").exists():
        package = f"python{sys.version_info.major}.{sys.version_info.minor}-dev"
        missing.append(
            f"Triton needs Python.h: install Python's headers (apt install {package}), or use a "
            "Python from conda or uv, which has them."
        )
    return missing


def version_advice() -> str:
    """For a Triton that has all that it needs, and still fails."""
    wanted, installed = _triton_for_torch(), importlib.metadata.version("triton")
    if (
        "==" in wanted
        and wanted.partition("==")[2].partition("+")[0] != installed.partition("+")[0]
    ):
        return f"Triton is {installed}, and your torch requires another: pip install '{wanted}'."
    return f"Please report this, with the versions: Triton {installed}, torch {torch.__version__}."


def _triton_for_torch() -> str:
    pins = [line.partition(";")[0].strip() for line in importlib.metadata.requires("torch") or []]
    return next((pin for pin in pins if pin.startswith("triton")), "triton")

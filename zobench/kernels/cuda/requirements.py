"""What Triton needs of a machine, and how to get it."""

import importlib.metadata
import importlib.util
import os
import shutil
import sys
import sysconfig
from pathlib import Path

import torch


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

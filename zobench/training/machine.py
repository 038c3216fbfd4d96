"""Describing and measuring the machine that a run is on."""

import contextlib
import ctypes
import functools
import gc
import os
import platform
import re
import time
from importlib import metadata
from pathlib import Path

import psutil
import torch

import zobench
from zobench.errors import UsageError
from zobench.kernels.backends import backend_for
from zobench.training import gpu

_LIBRARIES = ("torch", "transformers", "numpy", "numba", "llvmlite", "triton", "peft")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_TOLERATED_LOAD = 0.1
_TICKS_OF_DOUBT = 0.1  # seconds; the system counts processor time in hundredths


def resolve_device(name: str) -> str:
    if name.startswith(("auto", "cuda")) and (problem := gpu.why_unusable()):
        raise UsageError(f"{problem}\nTo train on the CPU all the same, give --device cpu.")
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    missing_gpu = device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count()
    if missing_gpu or (device.type == "mps" and not torch.backends.mps.is_available()):
        raise UsageError(f"torch finds no device {name} on this machine. Use --device cpu.")
    return name


def describe_hardware(device: str) -> str:
    if device.startswith("cuda"):
        return torch.cuda.get_device_name(device)
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text()):
            name = found[1].strip()
    threads = torch.get_num_threads()
    return (
        f"{name}, {threads} thread{'s' * (threads > 1)}" if device == "cpu" else f"{name}, {device}"
    )


def device_identity(device: str) -> list[str]:
    """The parts of this host that a run works on. Two runs compete when they share one."""
    if device.startswith("cuda"):
        return [str(torch.cuda.get_device_properties(device).uuid)]
    return [f"core {core}" for core in _cores()] if device == "cpu" else [device]


def backend_name(device: str, dtype: str) -> str:
    """The kernels that this process uses for such weights."""
    return backend_for(torch.empty(0, device=device).device, getattr(torch, dtype)).name


def memory_capacity(device: str) -> int:
    if device.startswith("cuda"):
        return torch.cuda.get_device_properties(device).total_memory
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


@functools.cache
def library_versions() -> dict[str, str]:
    versions = {"zobench": zobench.__version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def synchronise(device: str) -> None:
    if device.startswith("cuda"):
        torch.cuda.synchronize(device)
    elif device == "mps":
        torch.mps.synchronize()


def release_memory() -> None:
    gc.collect()
    with contextlib.suppress(RuntimeError):  # after a CUDA error, which the run has recorded
        torch.cuda.empty_cache()
    _trim_heap()


def keep_freed_memory() -> None:
    """Or glibc gives a pass's activations back, and the next pass has to fault them in again."""
    with contextlib.suppress(OSError, AttributeError):  # glibc only
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most that it accepts
        libc.mallopt(_M_TRIM_THRESHOLD, 1 << 30)


def _trim_heap() -> None:
    with contextlib.suppress(OSError, AttributeError):  # glibc only
        ctypes.CDLL("libc.so.6").malloc_trim(0)


class OtherLoad:
    """Other processes on our GPU, or the time that they or other machines take on our cores."""

    def __init__(self, device: str = "cpu") -> None:
        self._device, self._start = device, self._sample()

    def disturbed(self) -> bool:
        if self._device != "cpu":
            return self._device.startswith("cuda") and gpu.is_shared(*device_identity(self._device))
        elapsed, others = (
            now - then for now, then in zip(self._sample(), self._start, strict=True)
        )
        cores = len(_cores())
        ours = min(torch.get_num_threads(), cores)
        return others > (cores - ours + _TOLERATED_LOAD * ours) * elapsed + _TICKS_OF_DOUBT

    @staticmethod
    def _sample() -> tuple[float, float]:
        times = psutil.cpu_times(percpu=True)
        busy = sum(
            getattr(times[core], state, 0.0)
            for core in _cores()
            if core < len(times)
            for state in ("user", "nice", "system", "steal")
        )
        spent = os.times()  # a compiler that this process waited for did not run beside its steps
        ours = time.process_time() + spent.children_user + spent.children_system
        return time.monotonic(), busy - ours


def _cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))

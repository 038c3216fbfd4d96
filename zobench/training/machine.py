"""Describing and measuring the machine that a run is on."""

import contextlib
import ctypes
import functools
import gc
import os
import platform
import re
import subprocess
import time
from importlib import metadata
from pathlib import Path

import psutil
import torch

import zobench
from zobench.errors import UsageError
from zobench.kernels.backends import backend_for
from zobench.results.wording import count

_LIBRARIES = ("torch", "transformers", "numpy", "numba", "llvmlite", "triton", "peft")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_TOLERATED_LOAD = 0.1
_TICKS_OF_DOUBT = 0.1  # seconds; the system counts processor time in hundredths
# The oldest driver for each major version of CUDA, and torch's build for it.
_BUILDS = {13: (580, "cu130"), 12: (525, "cu126")}


def resolve_device(name: str) -> str:
    if name.startswith(("auto", "cuda")) and (problem := why_unusable()):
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
    return f"{name}, {count(torch.get_num_threads(), 'thread') if device == 'cpu' else device}"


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
            return self._device.startswith("cuda") and is_shared(*device_identity(self._device))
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


def seconds_without_a_core() -> float:
    """How long this thread has been ready to run while another had its core. Only Linux says."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/thread-self/schedstat").read_bytes().split()[1]) / 1e9
    return 0.0


def _cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def driver_version() -> str:
    """That of NVIDIA's driver, if it runs and has a GPU to show."""
    lines = _query("--query-gpu=driver_version")
    return lines[0] if lines and lines[0][0].isdigit() else ""


def is_shared(uuid: str) -> bool:
    """Whether more than one process computes on this GPU. A container hides their ids."""
    return sum(line.endswith(uuid) for line in _query("--query-compute-apps=gpu_uuid")) > 1


def _query(what: str) -> list[str]:
    command = ["nvidia-smi", what, "--format=csv,noheader"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return done.stdout.split()


def why_unusable() -> str:
    """The cause and the fix, if this machine has a GPU that torch cannot use."""
    if torch.cuda.is_available() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return ""
    # A CUDA build counts GPUs through NVML, which works with any driver.
    counted, built_for = torch.cuda.device_count(), torch.version.cuda
    if built_for and not counted:
        return ""
    driver = driver_version()
    if not (counted or driver):
        return ""
    build = f"built for CUDA {built_for}" if built_for else "built without CUDA"
    return (
        f"This machine has a GPU (NVIDIA driver {driver or 'of unknown version'}), but torch "
        f"{torch.__version__}, {build}, cannot use it. {_fix(driver, built_for)}"
    )


def _fix(driver: str, built_for: str | None) -> str:
    needed = _BUILDS.get(int(built_for.partition(".")[0]), (0, ""))[0] if built_for else 0
    major = int(driver.partition(".")[0]) if driver else _BUILDS[12][0]
    if needed and driver and major >= needed:
        return "The driver is new enough, so see what `nvidia-smi` reports about the GPU."
    build = next((name for oldest, name in _BUILDS.values() if major >= oldest), None)
    if build is None:
        return f"Update the driver to {_BUILDS[13][0]} or later."
    release = torch.__version__.partition("+")[0]
    update = f"Update the driver to {needed} or later, or install" if needed else "Install"
    return (
        f"{update} the {build} build: pip install torch=={release}+{build} "
        f"--index-url https://download.pytorch.org/whl/{build}"
    )

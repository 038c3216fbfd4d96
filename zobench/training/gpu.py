"""What NVIDIA's driver knows: whether there is a GPU that torch cannot use, and who uses it."""

import os
import subprocess

import torch

# The oldest driver for each major version of CUDA, and torch's build for it.
_BUILDS = {13: (580, "cu130"), 12: (525, "cu126")}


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

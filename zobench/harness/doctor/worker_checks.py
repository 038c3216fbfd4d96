"""The checks of `zobench doctor` that must run where the runs will."""

import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import psutil
import torch

from zobench.errors import ZobenchError
from zobench.files import cache_folder, nearest_existing
from zobench.harness.costs.estimate import size
from zobench.harness.doctor.runner import REPORT, Check, CheckJob, Diagnosis
from zobench.kernels.backends import backend_for, missing_requirements
from zobench.kernels.selfcheck import disagreement
from zobench.migrations import LATEST
from zobench.registry import Method
from zobench.tensor_files import checksum, read_tree, write_tree
from zobench.training import machine
from zobench.training.optimizers import resolve_hyperparameters
from zobench.training.problem import build_problem
from zobench.training.spec import Setup
from zobench.training.state.folder import Busy, locked
from zobench.training.trainer import Trainer

_TRIAL_BYTES, _LITTLE_ROOM = 64 << 20, 10**9
_NODE_LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=flock"}


def worker_checks(setup: Setup, methods: Sequence[Method], out: Path, wants_gpu: bool) -> CheckJob:
    """``setup`` is that of a tiny model, on the device and in the dtype that are to be checked."""
    steps = (Check(m.name, partial(_step, setup, m), REPORT, after="kernels") for m in methods)
    return CheckJob(
        [
            Check("device", partial(_device, setup, wants_gpu), "See what nvidia-smi reports."),
            Check("compiler", partial(_compiler, setup.suite.device), after="device"),
            Check("kernels", partial(_kernels, setup), REPORT, after="device"),
            Check("model", partial(_model, setup), REPORT, after="kernels"),
            *steps,
            Check("locks", partial(_locks, out), "Choose another --out."),
            Check("disk", partial(_disk, out), "Choose another --out."),
            Check("kernel cache", _kernel_cache, "Set XDG_CACHE_HOME to a folder of your own."),
        ]
    )


def _device(setup: Setup, wants_gpu: bool) -> str | Diagnosis:
    device = machine.resolve_device(setup.suite.device)
    text = f"{machine.describe_hardware(device)}, {size(machine.memory_capacity(device))}"
    if device.startswith("cuda"):
        text += f", driver {machine.driver_version() or 'unknown'}, CUDA {torch.version.cuda}"
        return Diagnosis("device", "ok", text, found_gpu=True)
    if wants_gpu and setup.suite.device == "auto":
        advice = "This suite is meant for a GPU. On a login node, add --executor slurm."
        return Diagnosis("device", "warning", f"{text}. {advice}")
    return text


def _kernels(setup: Setup) -> str | Diagnosis:
    device = machine.resolve_device(setup.suite.device)
    dtype = setup.suite.dtype
    where = torch.empty(0, device=device).device, getattr(torch, dtype)
    backend = backend_for(*where)
    if backend.name == "plain":
        fix = "Unset ZOBENCH_BACKEND, or use another dtype or device."
        return Diagnosis("kernels", "warning", f"The plain path is many times slower. {fix}")
    if problem := disagreement(backend, *where):
        raise ZobenchError(
            f"The {backend.name} kernels differ from the plain path ({problem}). Set "
            f"ZOBENCH_BACKEND=plain to go on without them. {REPORT}"
        )
    return f"{backend.name} kernels match the plain path in {dtype}"


def _model(setup: Setup) -> str | Diagnosis:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        problem = build_problem(setup, machine.resolve_device(setup.suite.device))
    if not problem.dropped_shortcuts:
        return "on a tiny model, the fast forward pass agrees with the stock one"
    said = " ".join(str(each.message) for each in caught if each.category is RuntimeWarning)
    return Diagnosis(
        "model",
        "failed",
        f"A tiny model lost {', '.join(problem.dropped_shortcuts)}. {said} Install the "
        f"versions in constraints.txt. {REPORT}",
    )


def _step(setup: Setup, method: Method) -> str:
    device = machine.resolve_device(setup.suite.device)
    with warnings.catch_warnings(action="ignore"):  # the model's check has shown them
        problem = build_problem(setup, device)
    settings = setup.suite.hyperparameters(method.name, setup.task)
    trainer = Trainer(
        setup, problem, method, resolve_hyperparameters(method, settings), device, LATEST
    )
    before = checksum(problem.parameters.values())
    losses = [trainer.step(), trainer.step()]
    weights = problem.parameters.values()
    if not all(weight.isfinite().all() for weight in weights) or checksum(weights) == before:
        raise ZobenchError(
            f"Two steps left the weights unchanged or not finite. Try --dtype float32, and "
            f"`zobench check {method.argument}`."
        )
    return f"two steps, with losses {losses[0]:.3f} and {losses[1]:.3f}"


def _compiler(device: str) -> str:
    if not machine.resolve_device(device).startswith("cuda"):
        return "none is needed on this device"
    if missing := missing_requirements():
        raise ZobenchError(" ".join(missing))
    return "Triton has a C compiler and Python.h"


def scratch_folder(near: Path) -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix=".zobench-doctor-", dir=nearest_existing(near))


def _locks(out: Path) -> str | Diagnosis:
    for near, fix in ((out, "Choose another --out."), (Path(tempfile.gettempdir()), "Set TMPDIR.")):
        with scratch_folder(near) as folder, locked(Path(folder, "lock"), fix):
            try:
                with locked(Path(folder, "lock"), fix):
                    raise ZobenchError(f"A lock in {near} could be taken twice. {fix}")
            except Busy:
                pass
    mounts = [
        m for m in psutil.disk_partitions(all=True) if out.resolve().is_relative_to(m.mountpoint)
    ]
    mount = max(mounts, key=lambda each: len(each.mountpoint), default=None)
    if mount and (options := _NODE_LOCAL_LOCKS & set(mount.opts.split(","))):
        return Diagnosis(
            "locks",
            "warning",
            f"{mount.mountpoint} is mounted with {min(options)}, so other nodes do not see its "
            "locks. Run only one command at a time on this output folder, or choose another --out.",
        )
    return "flock works in the output and temporary folders"


def _disk(out: Path) -> str:
    with scratch_folder(out) as folder:
        if (free := shutil.disk_usage(folder).free) < _LITTLE_ROOM:
            raise ZobenchError(f"Only {size(free)} is free for {out}. Choose another --out.")
        content = torch.frombuffer(bytearray(os.urandom(_TRIAL_BYTES)), dtype=torch.uint8)
        start = time.perf_counter()
        write_tree(Path(folder, "checkpoint"), content)
        seconds = time.perf_counter() - start
        read_tree(Path(folder, "checkpoint"))
    return (
        f"{size(free)} free for {out}; a checkpoint was written at {size(_TRIAL_BYTES / seconds)}/s"
    )


def _kernel_cache() -> str:
    cache_folder().mkdir(parents=True, exist_ok=True)
    with scratch_folder(cache_folder()):
        return f"{cache_folder()} can be written"

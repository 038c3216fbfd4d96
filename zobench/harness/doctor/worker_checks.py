"""The checks of `zobench doctor` that must run where the runs will."""

import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import psutil
import torch

from zobench.errors import ZobenchError
from zobench.estimators.core.algorithm_version import LATEST
from zobench.executors.context import Context, Interrupted
from zobench.files import cache_folder, nearest_existing
from zobench.harness.costs.estimate import size
from zobench.harness.doctor.diagnosis import Diagnosis, attempt
from zobench.harness.inputs import gather
from zobench.kernels.backends import backend_for
from zobench.kernels.cuda.requirements import missing_requirements
from zobench.kernels.selfcheck import disagreement
from zobench.registry import Method
from zobench.tasks.kinds import KINDS
from zobench.tensor_files import checksum, read_tree, write_tree
from zobench.training.device import machine
from zobench.training.optimizers import resolve_hyperparameters
from zobench.training.problem import build_problem
from zobench.training.spec import Setup
from zobench.training.state.folder import Busy, locked
from zobench.training.trainer import Trainer

_REPORT = "Please report this, with all of this output."
_TRIAL_BYTES, _LITTLE_ROOM = 64 << 20, 10**9
_NODE_LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=flock"}


@dataclass(frozen=True)
class WorkerChecks:
    setup: Setup
    """Of the pocket model, on the device and in the dtype that are to be checked."""
    methods: list[Method]
    out: Path
    wants_gpu: bool
    kind: str
    """The suite's. The pocket model is masked, so a tiny random one stands in for a causal one."""

    def __call__(self, context: Context) -> list[Diagnosis]:
        found = []
        with tempfile.TemporaryDirectory() as scratch:
            for diagnosis in replace(self, setup=self._of_kind(Path(scratch)))._checks():
                if context.should_stop():
                    raise Interrupted
                found.append(diagnosis)
        if any(each.status == "failed" for each in found):
            context.retire()
        return found

    def _of_kind(self, scratch: Path) -> Setup:
        if self.kind not in KINDS or KINDS[self.kind].has_mask:
            return self.setup
        from zobench.harness.doctor.stand_ins import StandIn

        stand_in = StandIn("opt-tiny" if KINDS[self.kind].is_causal else "roberta-tiny", scratch)
        stand_in.write("cpu", small_vocabulary=True)
        keys = {"kind": self.kind, "tasks": ("sst2",), "sampling": "random"}
        keys |= {"model": str(stand_in.model), "data_dir": str(stand_in.data_dir)}
        return gather(self.setup.suite.model_copy(update=keys | {"method": {}}), [0]).setups[0]

    def _checks(self) -> Iterator[Diagnosis]:
        yield (found := attempt("device", self._device, "See what nvidia-smi reports."))
        if found.status != "failed":
            device = machine.resolve_device(self.setup.suite.device)
            yield attempt("compiler", partial(_compiler, device))
            yield (found := attempt("kernels", partial(self._kernels, device), _REPORT))
        if found.status != "failed":
            yield attempt("model", partial(self._model, device), _REPORT)
            for method in self.methods:
                yield attempt(method.name, partial(self._step, method, device), _REPORT)
        yield attempt("locks", partial(_locks, self.out), "Choose another --out.")
        yield attempt("disk", partial(_disk, self.out), "Choose another --out.")
        yield attempt("kernel cache", _kernel_cache, "Set XDG_CACHE_HOME to a folder of your own.")

    def _device(self) -> str | Diagnosis:
        device = machine.resolve_device(self.setup.suite.device)
        text = f"{machine.describe_hardware(device)}, {size(machine.memory_capacity(device))}"
        if device.startswith("cuda"):
            text += f", driver {machine.driver_version() or 'unknown'}, CUDA {torch.version.cuda}"
            return Diagnosis("device", "ok", text, found_gpu=True)
        if self.wants_gpu and self.setup.suite.device == "auto":
            advice = "This suite is meant for a GPU. On a login node, add --executor slurm."
            return Diagnosis("device", "warning", f"{text}. {advice}")
        return text

    def _kernels(self, device: str) -> str | Diagnosis:
        dtype = self.setup.suite.dtype
        where = torch.empty(0, device=device).device, getattr(torch, dtype)
        backend = backend_for(*where)
        if backend.name == "plain":
            fix = "Unset ZOBENCH_BACKEND, or use another dtype or device."
            return Diagnosis("kernels", "warning", f"The plain path is many times slower. {fix}")
        if problem := disagreement(backend, *where):
            raise ZobenchError(
                f"The {backend.name} kernels differ from the plain path ({problem}). Set "
                f"ZOBENCH_BACKEND=plain to go on without them. {_REPORT}"
            )
        return f"{backend.name} kernels match the plain path in {dtype}"

    def _model(self, device: str) -> str | Diagnosis:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            problem = build_problem(self.setup, device)
        if not problem.dropped_shortcuts:
            return "on a tiny model, the fast forward pass agrees with the stock one"
        said = " ".join(str(each.message) for each in caught if each.category is RuntimeWarning)
        return Diagnosis(
            "model",
            "failed",
            f"A tiny model lost {', '.join(problem.dropped_shortcuts)}. {said} Install the "
            f"versions in constraints.txt. {_REPORT}",
        )

    def _step(self, method: Method, device: str) -> str:
        with warnings.catch_warnings(action="ignore"):  # the model's check has shown them
            problem = build_problem(self.setup, device)
        settings = self.setup.suite.hyperparameters(method.name, self.setup.task)
        trainer = Trainer(
            self.setup, problem, method, resolve_hyperparameters(method, settings), device, LATEST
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
    if not device.startswith("cuda"):
        return "none is needed on this device"
    if missing := missing_requirements():
        raise ZobenchError(" ".join(missing))
    return "Triton has a C compiler and Python.h"


def _scratch(near: Path) -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix=".zobench-doctor-", dir=nearest_existing(near))


def _locks(out: Path) -> str | Diagnosis:
    for near, fix in ((out, "Choose another --out."), (Path(tempfile.gettempdir()), "Set TMPDIR.")):
        with _scratch(near) as folder, locked(Path(folder, "lock"), fix):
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
    with _scratch(out) as folder:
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
    with _scratch(cache_folder()):
        return f"{cache_folder()} can be written"

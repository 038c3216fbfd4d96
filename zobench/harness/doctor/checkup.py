"""`zobench doctor`: finding out in a minute what would stop a grid, or slow it."""

import math
import os
import platform
import shutil
import signal
import tempfile
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from zobench import hub, registry
from zobench.errors import UsageError, ZobenchError
from zobench.executors.base import Executor, open_executor
from zobench.executors.context import noting_signals
from zobench.files import atomic_path, nearest_existing
from zobench.harness.api import fetch
from zobench.harness.costs.estimate import size
from zobench.harness.doctor.runner import Check, Diagnosis, run_checks
from zobench.harness.doctor.speed import TIMED_TASKS, CostTable, StepCost, speed_jobs
from zobench.harness.doctor.worker_checks import scratch_folder, worker_checks
from zobench.harness.experiment import PathLike, merged_keys, output_folder, resolve
from zobench.harness.inputs import gather
from zobench.models.locate import is_hub_id, locate
from zobench.suites.keys import Suite
from zobench.suites.reading import load_suite
from zobench.tasks.kinds import KINDS
from zobench.tasks.source import load_source
from zobench.tasks.spec import resolve_task
from zobench.training import model_cache
from zobench.training.machine import library_versions
from zobench.training.spec import without_paths

_SMALL = {"tasks": "toy-topic", "train_size": 32, "dev_size": 16, "test_size": 16}
_PASSED_ON = {"device", "dtype", "compile", "matmul", "rounding"}
_UNFINISHED = "Unfinished: the checks were still going on when this was written."
_LITTLE_ROOM = 5 * 10**9  # for models and data
# Never a token or a proxy's address, since the output is meant to be published.
_SETTINGS = (
    *("ZOBENCH_BACKEND", "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS", "CC", "HF_HUB_OFFLINE"),
    *("TORCH_ALLOW_TF32_CUBLAS_OVERRIDE", "NVIDIA_TF32_OVERRIDE"),
)


@dataclass(frozen=True)
class Checkup:
    """What `doctor` found. As text it is fit for a bug report."""

    system: list[str]
    checks: list[Diagnosis]
    speeds: list[CostTable] = field(default_factory=list)
    file: Path | None = None
    """Where ``full`` has written this."""

    @property
    def failed(self) -> list[Diagnosis]:
        return [each for each in self.checks if each.status == "failed"]

    @property
    def found_gpu(self) -> bool:
        return any(each.found_gpu for each in self.checks)

    def add(self, findings: Iterable[Diagnosis | StepCost]) -> None:
        for found in findings:
            if isinstance(found, Diagnosis):
                self.checks.append(found)
                continue
            if all(table.title != found.title for table in self.speeds):
                self.speeds.append(CostTable(found.title))
            next(table for table in self.speeds if table.title == found.title).rows.append(found)

    def __str__(self) -> str:
        width = 10 + max(len(each.check) for each in self.checks)
        lines = [*self.system, ""]
        for each in self.checks:
            label = {"ok": "ok", "warning": "warning", "failed": "FAIL"}[each.status]
            detail = textwrap.indent(each.detail, " " * width).lstrip()
            lines.append(f"{label:<8}{each.check}".ljust(width) + detail)
        lines += [f"\n{table}" for table in self.speeds]
        return "\n".join(lines).replace(os.path.expanduser("~/"), "~/")


def doctor(
    suite: PathLike | None = None,
    *,
    speed: bool = False,
    full: bool = False,
    out: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    executor: str = "local",
    executor_options: Mapping[str, Any] | None = None,
    **keys: Any,
) -> Checkup:
    """Check that this machine, or a worker of ``executor``, can run a suite.

    The arguments are those of `run`. The suite's methods take their steps on a tiny model of its
    kind, with its dtype, rounding, matmul and compile, and nothing is downloaded.

    With ``speed``, a few steps on the suite's own model and data are then timed. Without a
    suite that is `quick`, or on a GPU the paper's three, unless a model or tasks are given.

    ``full`` is the acceptance test for a GPU: every method, on random models of the published
    shapes. It needs no network, and writes what it finds to ``out`` as it goes.
    """
    given = merged_keys(set, keys)
    if full:
        if suite or speed or given.keys() - {"device", "methods"}:
            raise UsageError(
                "--full brings its own models, rows and settings. Of the other flags it takes "
                "--methods, --device and --out."
            )
        return _full(given, output_folder(out, "doctor"), executor)
    is_open = suite is None and not {"model", "tasks"} & given.keys()
    suite = suite or "quick"
    chosen = resolve(suite, set, keys).suite
    folder = Path(os.path.abspath(output_folder(out, chosen.name)))
    checkup = Checkup(_system(), [])
    here = [
        Check("Hub", partial(_hub, partial(fetch, suite, set=given))),
        Check("files", partial(_local_files, chosen)),
        Check("Hub cache", _hub_cache, "Set HF_HOME to a folder of your own."),
    ]
    with _started(chosen, folder, executor, executor_options or {}) as (workers, signals):
        checkup.add(_on_a_worker(chosen, folder, workers, signals))
        checkup.add(check.attempt() for check in here)
        if speed and checkup.failed:
            checkup.add([Diagnosis("speed", "warning", "Not measured until the above is mended.")])
        elif speed:
            for name in TIMED_TASKS if is_open and checkup.found_gpu else [suite]:
                for job in speed_jobs(name, given, checkup.found_gpu):
                    checkup.add(run_checks(workers, [job], signals))
    return checkup


def _full(keys: Mapping[str, Any], out: Path, executor: str) -> Checkup:
    started = time.monotonic()
    if executor not in ("local", "inline"):
        raise UsageError("--full checks this machine. On a cluster, start it with srun on a node.")
    suite = load_suite("quick", {"methods": "all", "device": "auto", **keys}).suite
    methods, folder = registry.find_all(suite.methods), Path(os.path.abspath(out))
    checkup = Checkup(_system(), [], file=out / "doctor-full.txt")

    def save(last_line: str) -> None:
        with atomic_path(folder / "doctor-full.txt") as written:
            text = without_paths(str(checkup))
            written.write_text(f"{text}\n\n{last_line}\n", encoding="utf-8")

    # Triton takes a second for each of some 200 kernels, which several processes can share.
    on_gpu = suite.device != "cpu" and torch.cuda.device_count() > 0
    count = min(max((os.cpu_count() or 1) // 2, 1), 8) if on_gpu else 1
    options = {"workers": count} if executor == "local" else {}
    with _started(suite, folder, executor, options) as (workers, signals):
        from zobench.harness.doctor import full  # slow: it imports transformers

        basic = suite.model_copy(update={"methods": ("mezo",)})
        checkup.add(_on_a_worker(basic, folder, workers, signals))
        save(_UNFINISHED)
        device, deadline = "cpu", math.inf
        if checkup.found_gpu:
            device = suite.device if suite.device.startswith("cuda") else "cuda"
            deadline = started + full.SECONDS_ON_A_GPU
        for found in full.full_checks(workers, methods, device, folder, deadline, signals):
            checkup.add([found])
            save(_UNFINISHED)
    save(f"{len(checkup.failed)} checks failed. It took {time.monotonic() - started:.0f} s.")
    return checkup


def _system() -> list[str]:
    lines = [
        f"{platform.platform()}, {os.cpu_count()} logical cores",
        ", ".join(f"{name} {version}" for name, version in library_versions().items()),
        " ".join(f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ),
    ]
    return list(filter(None, lines))


@contextmanager
def _started(
    suite: Suite, out: Path, executor: str, options: Mapping[str, Any]
) -> Iterator[tuple[Executor, list[int]]]:
    with (
        open_executor(executor, options, suite.device) as workers,
        noting_signals(signal.SIGINT, signal.SIGTERM) as signals,
    ):
        workers.start(out)
        yield workers, signals
    model_cache.clear()  # what inline checks have left in this process


def _on_a_worker(suite: Suite, out: Path, workers: Executor, signals: list[int]) -> list[Diagnosis]:
    methods, kind = registry.find_all(suite.methods), KINDS.get(suite.kind)
    tiny = load_suite(
        "quick", _SMALL | suite.with_matmul(False).model_dump(include=_PASSED_ON)
    ).suite
    # Beside the output, where a cluster's workers can read it, unless that is the fault to find.
    is_writable = os.access(nearest_existing(out), os.W_OK) and nearest_existing(out).is_dir()
    with scratch_folder(out if is_writable else Path(tempfile.gettempdir())) as scratch:
        if kind and not kind.has_mask:  # the pocket model is masked, so a random one stands in
            from zobench.harness.doctor.stand_ins import StandIn  # slow: it imports transformers

            stand_in = StandIn("opt-tiny" if kind.is_causal else "roberta-tiny", Path(scratch))
            stand_in.write("cpu", small_vocabulary=True)
            keys = {"kind": suite.kind, "tasks": ("sst2",), "sampling": "random", "method": {}}
            keys |= {"model": str(stand_in.model), "data_dir": str(stand_in.data_dir)}
            tiny = tiny.model_copy(update=keys)
        job = worker_checks(gather(tiny, [0]).setups[0], methods, out, suite.wants_gpu)
        return list(run_checks(workers, [job], signals))


def _hub(from_cache: Callable[[], Any]) -> str | Diagnosis:
    if (cause := hub.why_unreachable()) is None:
        return "it answers"
    try:
        from_cache()
    except hub.HubError:
        raise ZobenchError(
            f"{cause}, and the suite's model or data is not cached. Check the network and "
            "HTTPS_PROXY, or run `zobench fetch` elsewhere with the same HF_HOME."
        ) from None
    return Diagnosis("Hub", "warning", f"{cause}, but all that this suite needs is here.")


def _local_files(suite: Suite) -> str:
    """The model and the data that do not come from the Hub."""
    if not suite.has_model:
        return "the quadratic needs none"
    read = []
    for name in suite.tasks:
        spec = resolve_task(suite.kind, name, suite.task, Path())
        if suite.data_dir or not spec.data.hub:
            load_source(spec, Path(suite.data_dir) if suite.data_dir else None)
            read.append(name)
    if not is_hub_id(suite.model):
        read.append(locate(suite.model, suite.kind).name)
    return f"{', '.join(read)} can be read" if read else "all come from the Hub"


def _hub_cache() -> str | Diagnosis:
    with scratch_folder(home := Path(hub.cache_home())) as folder:
        free = shutil.disk_usage(folder).free
    if free < _LITTLE_ROOM:
        fix = "Set HF_HOME to a folder on a larger disk."
        return Diagnosis("Hub cache", "warning", f"Only {size(free)} is free for {home}. {fix}")
    return f"{size(free)} free for {home}"

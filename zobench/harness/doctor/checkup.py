"""`zobench doctor`: finding out in a minute what would stop a grid, or slow it."""

import math
import os
import platform
import shutil
import signal
import tempfile
import textwrap
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from zobench import hub, registry
from zobench.errors import UsageError, ZobenchError
from zobench.executors.base import Executor, open_executor
from zobench.executors.context import Interrupted, noting_signals
from zobench.files import atomic_path, nearest_existing
from zobench.harness.api import fetch
from zobench.harness.costs.estimate import size
from zobench.harness.doctor.diagnosis import Diagnosis, attempt
from zobench.harness.doctor.speed import TIMED_TASKS, measure_speed
from zobench.harness.doctor.worker_checks import WorkerChecks
from zobench.harness.experiment import PathLike, merged_keys, output_folder, resolve
from zobench.harness.inputs import gather
from zobench.models.locate import is_hub_id, locate
from zobench.suites.keys import Suite
from zobench.suites.reading import load_suite
from zobench.tasks.source import load_source
from zobench.tasks.spec import resolve_task
from zobench.training.device.machine import library_versions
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
    speeds: list[Any] = field(default_factory=list)
    """Tables of step times."""
    file: Path | None = None
    """Where ``full`` has written this."""

    @property
    def failed(self) -> list[Diagnosis]:
        return [each for each in self.checks if each.status == "failed"]

    def __str__(self) -> str:
        width = 10 + max(len(each.check) for each in self.checks)
        lines = [*self.system, ""]
        for each in self.checks:
            label = {"ok": "ok", "warning": "warning", "failed": "FAIL"}[each.status]
            detail = textwrap.indent(each.detail, " " * width).lstrip()
            lines.append(f"{label:<8}{each.check}".ljust(width) + detail)
        lines += [f"\n{table}" for table in self.speeds if table.rows]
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

    With ``speed``, short runs on the suite's own model and data then measure its steps. Without a
    suite that is `quick`, or on a GPU the paper's three, unless a model or tasks are given.

    ``full`` is the acceptance test for a GPU: every method, on random models of the published
    shapes. It needs no network, and writes what it finds to ``out`` as it goes.
    """
    if full:
        given = merged_keys(set, keys)
        if suite or speed or given.keys() - {"device", "methods"}:
            raise UsageError(
                "--full brings its own models, rows and settings. Of the other flags it takes "
                "--methods, --device and --out."
            )
        return _full(given, output_folder(out, "doctor"), executor)
    is_open = suite is None and not {"model", "tasks"} & merged_keys(set, keys).keys()
    suite = suite or "quick"
    chosen = resolve(suite, set, keys).suite
    folder = Path(os.path.abspath(output_folder(out, chosen.name)))
    with _started(chosen, folder, executor, executor_options or {}) as (workers, signals):
        checks = _on_a_worker(chosen, folder, workers, signals)
    can_train = all(each.status != "failed" for each in checks)
    checks.append(attempt("Hub", partial(_hub, partial(fetch, suite, set=set, **keys))))
    checks.append(attempt("files", partial(_local_files, chosen)))
    checks.append(attempt("Hub cache", _hub_cache, "Set HF_HOME to a folder of your own."))
    checkup = Checkup(_system(), checks)
    if speed and not can_train:
        checks.append(Diagnosis("speed", "warning", "Not measured until the above is mended."))
    elif speed:
        on_gpu = any(each.found_gpu for each in checks)
        # A folder of its own, since a run that is found there would not be measured again.
        runs = folder / time.strftime("speed-%Y%m%d-%H%M%S")
        where: dict[str, Any] = {"executor": executor, "executor_options": executor_options}
        for name in TIMED_TASKS if is_open and on_gpu else [suite]:
            table = measure_speed(name, runs, on_gpu=on_gpu, set=set, **where | keys)
            checkup.speeds.append(table)
            checks += table.failed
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
        checkup.checks.extend(_on_a_worker(basic, folder, workers, signals))
        save(_UNFINISHED)
        device, deadline = "cpu", math.inf
        if any(each.found_gpu for each in checkup.checks):
            device = suite.device if suite.device.startswith("cuda") else "cuda"
            deadline = started + full.SECONDS_ON_A_GPU
        for found in full.full_checks(workers, methods, device, folder, deadline, signals):
            if isinstance(found, Diagnosis):
                checkup.checks.append(found)
            elif found not in checkup.speeds:
                checkup.speeds.append(found)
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


def _on_a_worker(suite: Suite, out: Path, workers: Executor, signals: list[int]) -> list[Diagnosis]:
    methods = registry.find_all(suite.methods)
    pocket = load_suite("quick", _SMALL | suite.model_dump(include=_PASSED_ON)).suite
    job = WorkerChecks(gather(pocket, [0]).setups[0], methods, out, suite.wants_gpu, suite.kind)
    try:
        answers = list(workers.map([job], lambda job, share: None, lambda: len(signals)))
    except ZobenchError as error:  # such as a cluster that refuses the job
        return [Diagnosis("worker", "failed", str(error))]
    if signals:
        raise Interrupted
    if isinstance(found := answers[0][1], list):
        return found
    return [Diagnosis("worker", "failed", f"{found} Try --executor inline, which shows where.")]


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
    home = Path(hub.cache_home())
    existing = nearest_existing(home)
    with tempfile.TemporaryDirectory(dir=existing):
        free = shutil.disk_usage(existing).free
    if free < _LITTLE_ROOM:
        fix = "Set HF_HOME to a folder on a larger disk."
        return Diagnosis("Hub cache", "warning", f"Only {size(free)} is free for {home}. {fix}")
    return f"{size(free)} free for {home}"

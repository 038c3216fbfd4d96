"""`zobench doctor`: finding out in a minute what would stop a grid, or slow it."""

import os
import platform
import shutil
import signal
import tempfile
import textwrap
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from zobench import hub, registry
from zobench.atomic import nearest_existing
from zobench.errors import ZobenchError
from zobench.executors.base import open_executor
from zobench.executors.context import Interrupted, noting_signals
from zobench.harness.costs.estimate import size
from zobench.harness.doctor.diagnosis import Diagnosis, attempt
from zobench.harness.doctor.speed import TIMED_TASKS, SpeedTable, measure_speed
from zobench.harness.doctor.worker_checks import WorkerChecks
from zobench.harness.experiment import PathLike, merged_keys, output_folder, resolve
from zobench.harness.fetch import fetch
from zobench.harness.inputs import gather
from zobench.suites.keys import Suite
from zobench.suites.reading import load_suite
from zobench.training.machine import library_versions

_SMALL = {"tasks": "toy-topic", "train_size": 32, "dev_size": 16, "test_size": 16}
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
    speeds: list[SpeedTable] = field(default_factory=list)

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
    out: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    executor: str = "local",
    executor_options: Mapping[str, Any] | None = None,
    **keys: Any,
) -> Checkup:
    """Check that this machine, or a worker of ``executor``, can run a suite.

    The arguments are those of `run`. The suite's methods take their steps on the pocket model, in
    the suite's dtype, and nothing is downloaded.

    With ``speed``, short runs on the suite's own model and data then measure its steps. Without a
    suite that is `quick`, or on a GPU the paper's three, unless a model or tasks are given.
    """
    is_open = suite is None and not {"model", "tasks"} & merged_keys(set, keys).keys()
    suite = suite or "quick"
    chosen = resolve(suite, set, keys).suite
    folder = Path(os.path.abspath(output_folder(out, chosen.name)))
    checks = _on_a_worker(chosen, folder, executor, executor_options or {})
    can_train = all(each.status != "failed" for each in checks)
    checks.append(attempt("Hub", partial(_hub, partial(fetch, suite, set=set, **keys))))
    checks.append(attempt("Hub cache", _hub_cache, "Set HF_HOME to a folder of your own."))
    system = [
        f"{platform.platform()}, {os.cpu_count()} logical cores",
        ", ".join(f"{name} {version}" for name, version in library_versions().items()),
        " ".join(f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ),
    ]
    checkup = Checkup(list(filter(None, system)), checks)
    if speed and not can_train:
        checks.append(Diagnosis("speed", "warning", "Not measured until the above is mended."))
    elif speed:
        on_gpu = any(each.found_gpu for each in checks)
        # A folder of its own, since a run that is found there would not be measured again.
        runs = folder / time.strftime("speed-%Y%m%d-%H%M%S")
        workers: dict[str, Any] = {"executor": executor, "executor_options": executor_options}
        for name in TIMED_TASKS if is_open and on_gpu else [suite]:
            table = measure_speed(name, runs, on_gpu=on_gpu, set=set, **workers | keys)
            checkup.speeds.append(table)
            checks += table.failed
    return checkup


def _on_a_worker(
    suite: Suite, out: Path, executor: str, options: Mapping[str, Any]
) -> list[Diagnosis]:
    methods = registry.find_all(suite.methods)
    pocket = load_suite("quick", _SMALL | {"device": suite.device, "dtype": suite.dtype}).suite
    job = WorkerChecks(gather(pocket, [0]).setups[0], methods, out, suite.wants_gpu)
    with (
        open_executor(executor, options, suite.device) as workers,
        noting_signals(signal.SIGINT, signal.SIGTERM) as signals,
    ):
        workers.start(out)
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


def _hub_cache() -> str | Diagnosis:
    home = Path(hub.cache_home())
    existing = nearest_existing(home)
    with tempfile.TemporaryDirectory(dir=existing):
        free = shutil.disk_usage(existing).free
    if free < _LITTLE_ROOM:
        fix = "Set HF_HOME to a folder on a larger disk."
        return Diagnosis("Hub cache", "warning", f"Only {size(free)} is free for {home}. {fix}")
    return f"{size(free)} free for {home}"

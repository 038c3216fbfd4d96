"""SLURM through submitit: a job array with one GPU a job."""

import logging
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import submitit

from zobench.errors import UsageError
from zobench.executors.base import Executor, Job, Stops, WorkerDied, answer_of
from zobench.executors.context import Context, Interrupted, noting_signals

_POLL_SECONDS = 0.5
_MOST_TIMEOUTS = 1000  # every requeue makes progress, so there is no reason to give up early
_MOST_IN_ARRAY = 1000  # SLURM's default MaxArraySize is 1001
_GRACE_SECONDS = 30
# These may be followed by a requeue, although submitit counts them as final.
_IN_BETWEEN = ("PREEMPTED", "REQUEUED", "REQUEUE_HOLD", "COMPLETING")


class _Requeued(submitit.helpers.Checkpointable):
    """A job that checkpoints at the end of its step before submitit requeues it."""

    def __call__(self, job: Callable[[Context], Any]) -> Any:
        # submitit's own handler would exit in the middle of a step.
        warning = submitit.JobEnvironment._usr_sig()
        with noting_signals(warning, signal.SIGTERM) as signals:
            answer = answer_of(job, Context(lambda: bool(signals)))
            if not isinstance(answer, Interrupted):
                return answer
            deadline = time.monotonic() + _GRACE_SECONDS
            while warning not in signals and time.monotonic() < deadline:
                time.sleep(0.1)
        if warning in signals:
            signal.raise_signal(warning)
        # Cancelled, or requeued by SLURM itself. Returning would mark the job as finished.
        os._exit(128 + signal.SIGTERM)


class SlurmExecutor(Executor):
    remote = True
    workers = None
    description = "a SLURM job array"

    def __init__(self, device: str, cluster: str = "slurm", **options: Any) -> None:
        """``options`` are submitit's, with or without its ``slurm_`` prefix."""
        self._cluster, self._running = cluster, dict[Any, Any]()
        defaults = {"name": "zobench", "timeout_min": 240, "gpus_per_node": int(device != "cpu")}
        general = {*defaults, "mem_gb", "cpus_per_task", "stderr_to_stdout"}
        self._parameters = {name: value for name, value in defaults.items() if value} | {
            name
            if name in general or name.startswith(f"{cluster}_")
            else f"{cluster}_{name}": value
            for name, value in options.items()
        }
        self._executor(Path("slurm"))
        # submitit logs to both streams, and standard output is for the table.
        log = logging.getLogger("submitit")
        log.handlers = [each for each in log.handlers if each.level >= logging.WARNING]

    def start(self, logs: Path, preload: Sequence[str] = (), small_jobs: bool = False) -> None:
        self._logs = logs / "slurm"

    def _executor(self, logs: Path) -> Any:
        try:
            executor = submitit.AutoExecutor(
                logs,
                cluster=self._cluster,
                slurm_max_num_timeout=_MOST_TIMEOUTS,
                local_max_num_timeout=_MOST_TIMEOUTS,
            )
            executor.update_parameters(**self._parameters)
        except RuntimeError as error:
            raise UsageError(
                f"{error} Run this on a SLURM login node, or drop --executor."
            ) from error
        except (NameError, ValueError) as error:
            raise UsageError(f"submitit refuses the executor options: {error}") from error
        return executor

    def map(
        self, jobs: Sequence[Job], report: Callable[[Job, float], None], stops: Stops
    ) -> Iterator[tuple[Job, Any]]:
        executor = self._executor(self._logs)
        running = self._running
        try:
            for start in range(0, len(jobs), _MOST_IN_ARRAY):
                part = jobs[start : start + _MOST_IN_ARRAY]
                running.update(zip(executor.map_array(_Requeued(), part), part, strict=True))
        except submitit.core.utils.FailedJobError as error:
            raise UsageError(
                f"SLURM refused the jobs: {error} Set what it needs with --executor-option."
            ) from error
        while running and not stops():
            for submitted in [each for each in running if _has_ended(each)]:
                yield running.pop(submitted), _answer(submitted)
            time.sleep(_POLL_SECONDS)

    def close(self) -> None:
        # Cancelling sends SIGTERM, on which running jobs checkpoint.
        for submitted in self._running:
            submitted.cancel(check=False)


def _has_ended(submitted: Any) -> bool:
    if submitted.paths.result_pickle.exists():
        return True
    return submitted.done() and submitted.state.upper() not in _IN_BETWEEN


def _answer(submitted: Any) -> Any:
    try:
        return submitted.result()
    except submitit.core.utils.UncompletedJobError:
        return WorkerDied(
            f"SLURM job {submitted.job_id} ended as {submitted.state} without a result. "
            "Its log is in the output folder, under slurm."
        )

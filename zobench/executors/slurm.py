"""SLURM through submitit: one GPU a job, and a bounded number of jobs in the queue."""

import contextlib
import logging
import math
import os
import re
import signal
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import submitit
from submitit.slurm.slurm import SlurmInfoWatcher

from zobench.errors import UsageError
from zobench.executors.base import Executor, Job, Stops, WorkerDied, answer_of
from zobench.executors.context import Context, Interrupted, Needs, noting_signals

log = logging.getLogger(__name__)

_MAX_QUEUED = 32
_POLL_SECONDS, _TICK_SECONDS = 20.0, 0.2
_RETRY_SECONDS = 300.0  # until a cap on submissions is tried again
_MOST_RESTARTS = 1000  # each makes progress, so there is no reason to give up early
_MOST_NODE_FAILURES = 3
_GRACE_SECONDS = 30
_MOST_TIME_OUTS = 12  # in a row, which is an hour
_BUSY = re.compile("timed out|Unable to contact slurm controller|temporarily un", re.IGNORECASE)
_FINAL = {
    *("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "DEADLINE", "OUT_OF_MEMORY"),
    *("PREEMPTED", "NODE_FAIL", "BOOT_FAIL"),
}


def warning_signal() -> int:
    """What SLURM sends before a time limit. submitit has no public name for it."""
    return submitit.JobEnvironment._usr_sig()


class _Requeued(submitit.helpers.Checkpointable):
    """A job that checkpoints at the end of its step before submitit requeues it."""

    def __call__(self, job: Callable[[Context], Any]) -> Any:
        # submitit's own handler would exit in the middle of a step.
        warning = warning_signal()
        with noting_signals(warning, signal.SIGTERM) as signals:
            answer = answer_of(job, Context(lambda: bool(signals)))
            if not isinstance(answer, Interrupted):
                return answer
            environment = submitit.JobEnvironment()
            with contextlib.suppress(OSError):
                _stop_mark(environment.paths.folder, environment.job_id).touch()
            deadline = time.monotonic() + _GRACE_SECONDS
            while warning not in signals and time.monotonic() < deadline:
                time.sleep(0.1)
        if warning in signals:
            signal.raise_signal(warning)
        # Cancelled, or requeued by SLURM itself. Returning would mark the job as finished.
        os._exit(128 + signal.SIGTERM)


@dataclass(eq=False)
class _Submission:
    job: Any
    handle: Any = None
    """submitit's, once SLURM has taken the job."""
    attempts: int = 0
    seen_ended: bool = False


class SlurmExecutor(Executor):
    remote = True
    workers = None

    def __init__(self, device: str, cluster: str = "slurm", **options: Any) -> None:
        """Apart from ``max_queued``, ``options`` are submitit's, with or without ``slurm_``."""
        names = ("max_queued", "array_parallelism", "slurm_array_parallelism")
        limits = [options.pop(name) for name in names if name in options] or [_MAX_QUEUED]
        if not all(type(limit) is int and limit > 0 for limit in limits):
            raise UsageError(f"max_queued must be a whole number above 0, not {limits[0]!r}.")
        self._max_queued = self._room = min(limits)
        self._refused_at, self._time_outs = -math.inf, 0
        self.description = f"SLURM, with at most {self._max_queued} jobs queued"
        self._device, self._cluster, self._options = device, cluster, options
        self._queued: list[_Submission] = []
        self._executor(Path("slurm"), Needs())
        # submitit logs to both streams, and standard output is for the table.
        theirs = logging.getLogger("submitit")
        theirs.handlers = [each for each in theirs.handlers if each.level >= logging.WARNING]

    def start(self, logs: Path, preload: Sequence[str] = (), small_jobs: bool = False) -> None:
        # submitit writes it into the job's script, where each line is a command.
        if not str(logs).isprintable():
            raise UsageError(f"SLURM cannot use the folder {str(logs)!r}. Choose another --out.")
        self._logs = logs / "slurm"

    def _executor(self, logs: Path, needs: Needs) -> Any:
        try:
            executor = submitit.AutoExecutor(
                logs,
                cluster=self._cluster,
                slurm_max_num_timeout=_MOST_RESTARTS,
                local_max_num_timeout=_MOST_RESTARTS,
            )
            executor.update_parameters(
                **parameters(self._options, self._cluster, self._device, needs)
            )
        except RuntimeError as error:
            raise UsageError(
                f"{error} Run this on a SLURM login node, or drop --executor."
            ) from error
        except (NameError, ValueError, TypeError, AssertionError) as error:
            raise UsageError(f"submitit refuses the executor options: {error}") from error
        return executor

    def map(
        self, jobs: Sequence[Job], report: Callable[[Job, float], None], stops: Stops
    ) -> Iterator[tuple[Job, Any]]:
        waiting = deque(map(_Submission, jobs))
        poll_seconds = _POLL_SECONDS if self._cluster == "slurm" else _TICK_SECONDS
        while (waiting or self._queued) and not stops():
            self._fill_queue(waiting, stops)
            next_poll = time.monotonic() + poll_seconds
            while time.monotonic() < next_poll and not stops():
                time.sleep(_TICK_SECONDS)
            for submission, state in self._ended():
                self._queued.remove(submission)
                if self._may_go_on(submission, state):
                    submission.handle.cancel(check=False)  # in case SLURM still means to requeue it
                    waiting.appendleft(
                        _Submission(submission.job, attempts=submission.attempts + 1)
                    )
                else:
                    yield submission.job, _answer(submission.handle, state)
        self.close()

    def _fill_queue(self, waiting: deque[_Submission], stops: Stops) -> None:
        """One job at a time, so that a site's cap shows exactly how many it allows."""
        if time.monotonic() - self._refused_at > _RETRY_SECONDS:
            self._room = self._max_queued
        while waiting and len(self._queued) < self._room and not stops():
            job = waiting[0].job
            executor = self._executor(self._logs, getattr(job, "needs", Needs()))
            try:
                with _outside_any_allocation():
                    waiting[0].handle = executor.submit(_Requeued(), job)
            except submitit.core.utils.FailedJobError as error:
                reason = " ".join(str(error).split())
                # The same request was accepted before, or the user's other jobs fill the cap.
                self._time_outs += (is_busy := bool(_BUSY.search(reason)))
                is_passing = "MaxSubmit" in reason or (
                    is_busy and self._time_outs <= _MOST_TIME_OUTS
                )
                if not (self._queued or is_passing):
                    raise UsageError(
                        f"SLURM refused the jobs: {reason} "
                        "Set what it needs with --executor-option."
                    ) from error
                if math.isinf(self._refused_at):
                    log.warning("SLURM takes no more jobs for now, so the rest wait. %s", reason)
                self._room, self._refused_at = len(self._queued), time.monotonic()
                return
            self._queued.append(waiting.popleft())
            self._time_outs = 0

    def _ended(self) -> list[tuple[_Submission, str]]:
        """With one look at each job's result file, and one call of sacct."""
        states, ended = self._states(), []
        for submission in self._queued:
            state = states[submission.handle.job_id].partition(" ")[0].rstrip("+")
            # A final state must last a poll: a requeue may follow, or the result be slow to show.
            settled = submission.seen_ended and state in _FINAL
            if settled or submission.handle.paths.result_pickle.exists():
                ended.append((submission, state))
            submission.seen_ended = state in _FINAL
        return ended

    def _states(self) -> dict[str, str]:
        handles = [submission.handle for submission in self._queued]
        if self._cluster != "slurm":
            return {each.job_id: "FAILED" if each.done() else "RUNNING" for each in handles}
        # submitit's own watcher never asks again about a job that it has once thought finished.
        watcher = SlurmInfoWatcher()
        for handle in handles:
            watcher.register_job(handle.job_id)
        watcher.update()
        return {each.job_id: watcher.get_state(each.job_id, mode="cache") for each in handles}

    def _may_go_on(self, submission: _Submission, state: str) -> bool:
        """Whether the cluster, and not the job or the user, ended it."""
        if state == "CANCELLED" or _outcome(submission.handle)[0] == "success":
            return False
        if state == "PREEMPTED" or _stop_mark(self._logs, submission.handle.job_id).exists():
            return submission.attempts < _MOST_RESTARTS
        return state in ("NODE_FAIL", "BOOT_FAIL") and submission.attempts < _MOST_NODE_FAILURES

    def close(self) -> None:
        # Cancelling sends SIGTERM, on which running jobs checkpoint.
        while self._queued:
            self._queued.pop().handle.cancel(check=False)


@contextlib.contextmanager
def _outside_any_allocation() -> Iterator[None]:
    """A job would inherit the binding and the limits of the allocation that submits it."""
    # These are the user's or the site's own settings, which submitit's helper would also hide.
    settings = "SBATCH_", "SLURM_CONF", "SUBMITIT_PREEMPT_SIGNAL"
    kept = {name: value for name, value in os.environ.items() if name.startswith(settings)}
    with submitit.helpers.clean_env():
        os.environ.update(kept)
        yield


def _stop_mark(logs: Path, job_id: str) -> Path:
    """Says that a job stopped in good order when told to, whatever state SLURM then gave it."""
    return logs / f"{job_id}.stopped"


def _outcome(handle: Any) -> tuple[str, Any]:
    path = handle.paths.result_pickle
    return submitit.core.utils.pickle_load(path) if path.exists() else ("none", None)


def _answer(handle: Any, state: str) -> Any:
    kind, content = _outcome(handle)
    if kind == "success":
        return content
    how = f"failed ({content.strip().splitlines()[-1]})" if content else f"ended as {state}"
    hint = " Raise --executor-option mem_gb." if state == "OUT_OF_MEMORY" else ""
    return WorkerDied(
        f"SLURM job {handle.job_id} {how} without a result.{hint} "
        "Its log is in the output folder, under slurm."
    )


_GENERAL = {"name", "timeout_min", "gpus_per_node", "mem_gb", "cpus_per_task", "stderr_to_stdout"}
_GPU_REQUESTS = {"gpus", "gpus_per_node", "gpus_per_task", "gpus_per_socket", "num_gpus"}
_MEMORY_REQUESTS = {"mem", "mem_gb", "mem_per_cpu", "mem_per_gpu"}
_CORES = 4
# Notice of the time limit: enough to finish a step, and to write to a busy shared disk.
_STEP_SECONDS, _DISK_BYTES_PER_SECOND = 120, 2e8


def _has_break(value: Any) -> bool:
    """It would end its #SBATCH line, and the rest would run as a command."""
    parts = [*value, *value.values()] if isinstance(value, Mapping) else [value]
    return any("\n" in str(part) or "\r" in str(part) for part in parts)


def parameters(
    options: Mapping[str, Any], cluster: str, device: str, needs: Needs
) -> dict[str, Any]:
    """SLURM refuses two requests for one resource, so a default gives way to any of the user's."""
    if broken := [
        name for name, v in options.items() if not name.endswith("setup") and _has_break(v)
    ]:
        raise UsageError(f"The executor option {broken[0]} holds a line break. Remove it.")
    given = {name.removeprefix("slurm_").replace("-", "_"): v for name, v in options.items()}
    extra = dict(given.pop("additional_parameters", None) or {})
    if "gpus" in given:  # submitit has no parameter for it
        extra["gpus"] = given.pop("gpus")
    asked = given | {name.replace("-", "_"): value for name, value in extra.items()}

    chosen: dict[str, Any] = {"name": "zobench", "timeout_min": 240}
    if not (device == "cpu" or asked.keys() & _GPU_REQUESTS or "gpu" in str(asked.get("gres"))):
        chosen["gpus_per_node"] = 1
    if cluster == "slurm":
        if not asked.keys() & _MEMORY_REQUESTS:
            chosen["mem_gb"] = math.ceil(needs.host_bytes / 2**30)
        if not asked.keys() & {"cpus_per_task", "cpus_per_gpu"}:
            chosen["cpus_per_task"] = _CORES
        notice = _STEP_SECONDS + needs.checkpoint_bytes / _DISK_BYTES_PER_SECOND
        minutes = asked.get("time", (chosen | asked)["timeout_min"])
        # A job that is given notice as it starts would never advance.
        chosen["signal_delay_s"] = int(
            min(notice, 30 * minutes if isinstance(minutes, int) else notice)
        )
    chosen |= given | ({"additional_parameters": extra} if extra else {})

    def spelled(name: str, value: Any) -> str:
        typed_gpus = name == "gpus_per_node" and isinstance(value, str)
        as_it_is = (name in _GENERAL and not typed_gpus) or name.startswith(f"{cluster}_")
        return name if as_it_is else f"{cluster}_{name}"

    # 0 leaves a resource to the site's default.
    return {spelled(n, v): v for n, v in chosen.items() if not (n in _GENERAL and v == 0)}

"""Worker processes on this machine: one for each visible GPU, or for each share of the cores."""

import contextlib
import itertools
import os
import signal
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import psutil

from zobench.errors import UsageError
from zobench.executors.base import Executor, Job, Stops, WorkerDied

_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_MOST_ON_A_GPU = 4
_STARTED_EARLY = 4  # the others start when there is a job for them
_BYTES_FOR_A_WORKER = 2**30
_TOPOLOGY = Path("/sys/devices/system/cpu")
_QUOTA = Path("/sys/fs/cgroup/cpu.max")


class Worker:
    """A process that takes jobs one at a time. A new one is started after it dies."""

    def __init__(
        self, preload: Sequence[str], gpu: str | None = None, cores: Sequence[int] = ()
    ) -> None:
        self.gpu, self.cores, self._preload = gpu, cores, preload
        self.job: Any = None
        self.is_retiring = False
        self._process: subprocess.Popen | None = None

    def start(self) -> None:
        if self._process is not None and self._process.poll() is None:
            return
        self.kill()
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        if self.gpu is not None:
            environment["CUDA_VISIBLE_DEVICES"] = self.gpu
        if self.cores:
            environment |= dict.fromkeys(_THREAD_COUNTS, str(len(self.cores)))
        ours, theirs = socket.socketpair()
        # Not multiprocessing, which would run an unguarded calling script a second time. Its
        # standard output is our standard error, so that a stray print cannot spoil a table.
        command = [sys.executable, "-m", "zobench.executors.worker", str(theirs.fileno())]
        with theirs:
            self._process = subprocess.Popen(
                [*command, *self._preload],
                env=environment,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=2,
                process_group=0,  # Ctrl-C goes to the parent alone, which passes it on
            )
        if self.cores:
            # Python is still starting, so every thread that it makes will inherit this.
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(self._process.pid, self.cores)
        self.connection = Connection(ours.detach())

    def give(self, job: Any) -> None:
        self.start()
        self.job = job
        with contextlib.suppress(OSError):  # a death shows when we read
            self.connection.send(job)

    def receive(self) -> tuple[str, Any]:
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            return "answer", WorkerDied(_cause_of_death(self.kill()))

    def ask_to_stop(self) -> None:
        if self._process is not None:
            self._process.terminate()

    def kill(self) -> int:
        if self._process is None:
            return 0
        process, self._process, self.is_retiring = self._process, None, False
        self.connection.close()
        process.kill()
        return process.wait()


class LocalExecutor(Executor):
    def __init__(self, device: str, workers: int | None = None, **options: Any) -> None:
        super().__init__(device, **options)
        if workers is not None and (type(workers) is not int or workers < 1):
            raise UsageError(f"workers must be a whole number of 1 or more, not {workers!r}.")
        self._device, self._wanted, self._workers = device, workers, list[Worker]()

    def start(self, logs: Path, preload: Sequence[str] = (), small_jobs: bool = False) -> None:
        if gpus := _visible_gpus() if self._device in ("auto", "cuda") else []:
            spare_cores = (os.cpu_count() or 1) // (2 * len(gpus))
            each = min(max(spare_cores, 1), _MOST_ON_A_GPU) if self.may_share_gpus else 1
            turns = itertools.islice(itertools.cycle(gpus), self._wanted or each * len(gpus))
            self._workers = [Worker(preload, gpu) for gpu in turns]
        else:
            on_cpu = self._device in ("auto", "cpu")
            shares = share_cores(self._wanted, small_jobs) if on_cpu else []
            self._workers = [Worker(preload, cores=own) for own in shares] or [Worker(preload)]
        for worker in self._workers[:_STARTED_EARLY]:
            worker.start()
        self.workers = len(self._workers)
        self.description = (
            "1 local worker" if self.workers == 1 else f"{self.workers} local workers"
        )
        if cores := self._workers[0].cores:
            own = "1 core" if len(cores) == 1 else f"{len(cores)} cores"
            self.description += f", each pinned to {own}"

    def map(
        self, jobs: Sequence[Job], report: Callable[[Job, Any], None], stops: Stops
    ) -> Iterator[tuple[Job, Any]]:
        queue = deque(jobs)
        while stops() < 2:
            for worker in self._workers:
                if stops() and worker.job is not None:
                    worker.ask_to_stop()
                elif queue and worker.job is None and not stops():
                    worker.give(queue.popleft())
            busy = {worker.connection: worker for worker in self._workers if worker.job is not None}
            if not busy:
                return
            for worker in [busy[ready] for ready in wait(list(busy), timeout=0.2)]:  # type: ignore[index]
                job, (kind, content) = worker.job, worker.receive()
                if kind == "progress":
                    report(job, content)
                elif kind == "retire":
                    worker.is_retiring = True
                else:
                    worker.job = None
                    if worker.is_retiring or isinstance(content, WorkerDied):
                        worker.kill()
                    if not (stops() and isinstance(content, WorkerDied)):
                        yield job, content
        for worker in self._workers:
            if worker.job is not None:
                worker.job = None
                worker.kill()

    def close(self) -> None:
        for worker in self._workers:
            worker.kill()


def _visible_gpus() -> list[str]:
    import torch

    count = torch.cuda.device_count()
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return listed.split(",")[:count] if listed else [str(index) for index in range(count)]


def _cause_of_death(code: int) -> str:
    if code >= 0:
        return f"The worker exited with code {code}."
    hint = " The system does that when memory runs out." if -code == signal.SIGKILL else ""
    return f"The worker was killed by {signal.Signals(-code).name}.{hint}"


def share_cores(workers: int | None, small_jobs: bool) -> list[list[int]]:
    """The cores of each worker. Nothing stands for one worker that is not pinned."""
    cores = _usable_cores()
    if workers is None:
        asked_for_threads = os.environ.get("OMP_NUM_THREADS", "1") != "1"
        room = psutil.virtual_memory().available // _BYTES_FOR_A_WORKER
        one_each = small_jobs and not asked_for_threads and len(cores) > 1
        return [[core] for core in cores[: max(room, 1)]] if one_each else []
    if workers == 1:
        return []
    if workers > len(cores):
        raise UsageError(
            f"workers={workers} needs a core for each, and {len(cores)} can be pinned here. "
            f"Use --executor-option workers={max(len(cores), 1)}."
        )
    size = len(cores) // workers
    return [cores[index * size : (index + 1) * size] for index in range(workers)]


def _usable_cores() -> list[int]:
    """One hardware thread of each core, since siblings would disturb each other's clocks."""
    if not hasattr(os, "sched_getaffinity"):
        return []
    first_threads: dict[str, int] = {}
    for thread in sorted(os.sched_getaffinity(0)):
        try:
            core = (_TOPOLOGY / f"cpu{thread}" / "topology" / "thread_siblings_list").read_text()
        except OSError:
            core = str(thread)
        first_threads.setdefault(core, thread)
    cores = list(first_threads.values())
    # A container may see all the host's cores and be allowed the time of a few.
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, _QUOTA.read_text().split())
        return cores[: max(quota // period, 1)]
    return cores

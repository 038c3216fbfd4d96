"""Any cluster that runs a Dask scheduler."""

import logging
import re
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import distributed
from distributed.client import ClosedClientError

from zobench.errors import UsageError, ZobenchError
from zobench.executors.base import Executor, Job, Stops, WorkerDied, answer_of
from zobench.executors.context import Context

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_STOP_CHECK_SECONDS = 1.0
_RESTART_SECONDS = 120
# Whatever its number of threads, and whoever else submits to it, a worker does one run at a time.
_ONE_AT_A_TIME = threading.Lock()
# After one of these, every CUDA call in the process fails. Running out of memory is not one.
_CUDA_ERROR = re.compile(
    r"CUDA (\w+ )?error(?!: out of memory)|AcceleratorError|CU(BLAS|DNN)_STATUS|Triton Error",
    re.IGNORECASE,
)
_SPOILED = threading.Event()


class _Reply(NamedTuple):
    answer: Any
    spoiled_worker: str = ""
    attempted: bool = True


def _work(job: Callable[[Context], Any], stop_event: str) -> _Reply:
    event, checked_at, stopping = distributed.Event(stop_event), 0.0, False

    def should_stop() -> bool:
        nonlocal checked_at, stopping
        if time.monotonic() - checked_at >= _STOP_CHECK_SECONDS:
            checked_at, stopping = time.monotonic(), event.is_set()
        return stopping

    with _ONE_AT_A_TIME:
        address = distributed.get_worker().address
        if _SPOILED.is_set():  # sent before anyone had heard
            return _Reply(None, address, attempted=False)
        answer = answer_of(job, Context(should_stop, is_reused=True))
        cause = str(answer) if isinstance(answer, Exception) else getattr(answer, "error", "")
        if _CUDA_ERROR.search(cause):
            _SPOILED.set()
        return _Reply(answer, address if _SPOILED.is_set() else "")


class DaskExecutor(Executor):
    remote = True

    def __init__(self, device: str, address: str | None = None, **options: Any) -> None:
        super().__init__(device, **options)
        if not address:
            raise UsageError("--executor dask needs --executor-option address=tcp://HOST:8786.")
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
            ) from error
        self._spoiled: set[str] = set()
        self.workers = len(self._client.nthreads()) or None
        self.description = f"Dask with {self.workers or 'as yet no'} workers"

    def map(
        self, jobs: Sequence[Job], report: Callable[[Job, float], None], stops: Stops
    ) -> Iterator[tuple[Job, Any]]:
        client, queue = self._client, deque(jobs)
        stop = distributed.Event(f"zobench-stop-{uuid.uuid4().hex}", client)
        running: dict[Any, Job] = {}
        try:
            while stops() < 2 and (running or (queue and not stops())):
                if stops():
                    stop.set()
                for address in self._idle_workers() if queue and not stops() else []:
                    if queue:
                        job = queue.popleft()
                        # If that worker dies, the scheduler gives the job to another.
                        future = client.submit(
                            _work,
                            job,
                            stop.name,
                            pure=False,
                            workers=[address],
                            allow_other_workers=True,
                        )
                        running[future] = job
                time.sleep(_POLL_SECONDS)
                for future in [future for future in running if future.done()]:
                    job, reply = running.pop(future), _reply(future)
                    future.release()  # or Dask would compute it again when its worker restarts
                    if reply.attempted:
                        yield job, reply.answer
                    else:
                        queue.appendleft(job)
                    if reply.spoiled_worker:
                        self._replace(reply.spoiled_worker)
        except (OSError, ClosedClientError) as error:
            raise ZobenchError(
                f"Lost the Dask scheduler ({error}). The same command continues the grid."
            ) from error
        finally:
            if running and client.status == "running":
                stop.set()

    def _idle_workers(self) -> list[str]:
        workers = self._client.processing()
        if workers and workers.keys() <= self._spoiled:
            raise ZobenchError(
                "Every Dask worker has had a CUDA error. Restart them, and the same command "
                "continues the grid."
            )
        return [at for at, tasks in workers.items() if not tasks and at not in self._spoiled]

    def _replace(self, address: str) -> None:
        if address in self._spoiled or address not in self._client.nthreads():
            return
        try:
            self._client.restart_workers([address], timeout=_RESTART_SECONDS)
            log.warning("Restarted the Dask worker %s after a CUDA error.", address)
        except (ValueError, RuntimeError, TimeoutError):
            self._spoiled.add(address)
            log.warning(
                "The Dask worker %s had a CUDA error and gets no more runs. Without --no-nanny "
                "it would have been restarted.",
                address,
            )

    def close(self) -> None:
        self._client.close()


def _reply(future: Any) -> _Reply:
    try:
        if future.cancelled():  # as all are when the scheduler is lost
            raise ConnectionError("it cancelled a run")
        return future.result()
    except OSError:
        raise
    except Exception as error:  # KilledWorker, once the scheduler has given up on the job
        return _Reply(WorkerDied(f"Dask gave up on the run: {type(error).__name__}."))

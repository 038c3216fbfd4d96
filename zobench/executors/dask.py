"""Any cluster that runs a Dask scheduler."""

import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import distributed

from zobench.errors import UsageError, ZobenchError
from zobench.executors.base import Executor, Job, Stops, WorkerDied, answer_of
from zobench.executors.context import Context

_POLL_SECONDS = 0.2
_STOP_CHECK_SECONDS = 1.0
# Whatever its number of threads, and whoever else submits to it, a worker does one run at a time.
_ONE_AT_A_TIME = threading.Lock()


def _work(job: Callable[[Context], Any], stop_event: str) -> Any:
    event, checked_at, stopping = distributed.Event(stop_event), 0.0, False

    def should_stop() -> bool:
        nonlocal checked_at, stopping
        if time.monotonic() - checked_at >= _STOP_CHECK_SECONDS:
            checked_at, stopping = time.monotonic(), event.is_set()
        return stopping

    with _ONE_AT_A_TIME:
        return answer_of(job, Context(should_stop))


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
                    yield running.pop(future), _answer(future)
        except OSError as error:
            raise ZobenchError(
                f"Lost the Dask scheduler ({error}). The same command continues the grid."
            ) from error
        finally:
            if running and client.status == "running":
                stop.set()

    def _idle_workers(self) -> list[str]:
        return [address for address, tasks in self._client.processing().items() if not tasks]

    def close(self) -> None:
        self._client.close()


def _answer(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:  # KilledWorker, once the scheduler has given up on the job
        return WorkerDied(f"Dask gave up on the run: {type(error).__name__}.")

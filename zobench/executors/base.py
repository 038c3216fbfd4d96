"""The interface of an executor."""

import functools
import importlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from zobench.errors import UsageError, ZobenchError, unknown
from zobench.executors.context import Context, Interrupted

Job = TypeVar("Job", bound=Callable[[Context], Any])
Stops = Callable[[], int]
"""How often the user has asked to stop. Once means checkpoint first; twice means at once."""

# name: (module, class, the extra that it needs)
_EXECUTORS = {
    "local": ("local", "LocalExecutor", ""),
    "inline": ("base", "InlineExecutor", ""),
    "slurm": ("slurm", "SlurmExecutor", "slurm"),
    "dask": ("dask", "DaskExecutor", "dask"),
}


class WorkerDied(ZobenchError):
    """A job ended without an answer."""


class Executor:
    description: str
    workers: int | None = 1
    """How many jobs run at once, if that is known."""
    remote = False
    may_share_gpus = False
    """The jobs are small and not timed, so several at once get more out of a GPU."""

    def __init__(self, device: str, **options: Any) -> None:
        for name in options:
            raise UsageError(f"This executor has no option {name!r}. Did you forget --executor?")

    def start(self, logs: Path, preload: Sequence[str] = (), small_jobs: bool = False) -> None:
        """Begin what is slow to start, such as importing ``preload``, while the caller plans.

        ``small_jobs`` gain little from more than one thread.
        """

    def map(
        self, jobs: Sequence[Job], report: Callable[[Job, Any], None], stops: Stops
    ) -> Iterator[tuple[Job, Any]]:
        """Each job with its answer or exception, as it ends. After a stop, no more are started.

        ``report`` gets a job's `ProgressUpdate`, where the back end can carry it.
        """
        raise NotImplementedError

    def close(self) -> None:
        """End whatever this executor started."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()


class InlineExecutor(Executor):
    """In the calling process, for debuggers. A crash there takes the grid with it."""

    description = "this process"

    def map(
        self, jobs: Sequence[Job], report: Callable[[Job, Any], None], stops: Stops
    ) -> Iterator[tuple[Job, Any]]:
        for job in jobs:
            if stops():
                return
            context = Context(lambda: stops() > 0, functools.partial(report, job), is_reused=True)
            yield job, answer_of(job, context)


def answer_of(job: Callable[[Context], Any], context: Context) -> Any:
    """A job's result, or its exception in a form that any process can unpickle."""
    try:
        return job(context)
    except (ZobenchError, Interrupted) as error:
        return type(error)(*error.args)
    except Exception as error:
        return WorkerDied(f"{type(error).__name__}: {error}")


def open_executor(name: str, options: Mapping[str, Any], device: str) -> Executor:
    if name not in _EXECUTORS:
        raise unknown("executor", name, _EXECUTORS)
    module, attribute, extra = _EXECUTORS[name]
    try:
        executor = getattr(importlib.import_module(f"{__package__}.{module}"), attribute)
    except ImportError as error:
        raise UsageError(
            f"--executor {name} needs {error.name}. In the zobench checkout, run: "
            f'pip install ".[{extra}]"'
        ) from error
    return executor(device, **options)

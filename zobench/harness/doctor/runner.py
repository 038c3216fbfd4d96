"""The one runner of a machine's checks. A failure or a hang ends only its own job."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from zobench.errors import ZobenchError
from zobench.executors.base import Executor
from zobench.executors.context import Context, Interrupted, Needs

REPORT = "Please report this, with all of this output."


@dataclass(frozen=True)
class Diagnosis:
    check: str
    status: Literal["ok", "warning", "failed"]
    detail: str
    """What was found and, unless all is well, the fix."""
    found_gpu: bool = False


@dataclass(frozen=True)
class Check:
    name: str
    work: Callable[[], Any]
    """It raises, or returns a text that says what is well, or any other finding."""
    fix: str = ""
    """For errors that name none."""
    after: str = ""
    """An earlier check of its job, without which it is left out."""

    def attempt(self) -> Any:
        try:
            found = self.work()
        except ZobenchError as error:
            return Diagnosis(self.name, "failed", str(error))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}. {self.fix}"
            return Diagnosis(self.name, "failed", cause.strip())
        return Diagnosis(self.name, "ok", found) if isinstance(found, str) else found


@dataclass(frozen=True, eq=False)
class CheckJob:
    """Checks for one worker, in order."""

    checks: Sequence[Check]
    needs: Needs = Needs()

    def __call__(self, context: Context) -> list[Any]:
        findings, passed = [], {""}
        for check in (check for check in self.checks if check.after in passed):
            if context.should_stop():
                raise Interrupted
            findings.append(found := check.attempt())
            if isinstance(found, Diagnosis) and found.status == "failed":
                context.retire()  # a CUDA error breaks the process
            else:
                passed.add(check.name)
        return findings


def run_checks(
    workers: Executor, jobs: Sequence[CheckJob], signals: Sequence[int], deadline: float = math.inf
) -> Iterator[Any]:
    """Each finding as its job ends. The jobs may run side by side."""
    names = {job.checks[0].name: None for job in jobs}

    def stops() -> int:
        return 2 if time.monotonic() >= deadline else len(signals)

    try:
        for job, answer in workers.map(jobs, lambda *_: None, stops):
            name = job.checks[0].name
            del names[name]
            print(f"Checked: {name}", file=sys.stderr, flush=True)
            fix = "Try --executor inline, which shows where."
            yield from (
                answer
                if isinstance(answer, list)
                else [Diagnosis(name, "failed", f"{answer} {fix}")]
            )
    except ZobenchError as error:  # such as a cluster that refuses the job
        yield Diagnosis("worker", "failed", str(error))
        return
    if signals:
        raise Interrupted
    yield from (Diagnosis(name, "failed", "It hung, or never got its turn.") for name in names)

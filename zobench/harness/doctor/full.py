"""`zobench doctor --full`: the acceptance test for a GPU, on random models and generated rows."""

import math
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tabulate import tabulate

from zobench.executors.base import Executor
from zobench.executors.context import Context, Interrupted
from zobench.harness.doctor import model_checks, step_costs
from zobench.harness.doctor.diagnosis import Diagnosis, failure
from zobench.harness.doctor.method_checks import kernels_agree
from zobench.harness.doctor.model_checks import Subject
from zobench.harness.doctor.speed import published_costs
from zobench.harness.doctor.stand_ins import SHAPES, StandIn
from zobench.harness.doctor.step_costs import TEXTBOOK, StepCost
from zobench.registry import Method
from zobench.suites.reading import load_suite

SECONDS_ON_A_GPU = 460.0
_SECONDS_FOR_A_STAGE = {True: 200.0, False: 900.0}  # on a GPU, and elsewhere
_HEADERS = ["method", "ms/step", "times the textbook's speed", "peak MiB", "passes, % of a copy"]
_HEADERS += ["paper's ms", "paper's MiB"]


@dataclass(frozen=True)
class Check:
    """A job for a worker. It answers with a diagnosis, or with a step's cost."""

    name: str
    work: Callable[[], Any]
    table: "CostTable | None" = None

    def __call__(self, context: Context) -> Diagnosis | StepCost:
        try:
            found = self.work()
        except Exception as error:
            context.retire()  # a CUDA error breaks the process
            return failure(self.name, error)
        return found if isinstance(found, StepCost) else Diagnosis(self.name, "ok", found)


@dataclass
class CostTable:
    subject: Subject
    is_full_size: bool
    rows: list[StepCost]

    def __str__(self) -> str:
        subject, suite = self.subject, load_suite(self.subject.stand_in.suite).suite
        published = published_costs(suite.model) if self.is_full_size else {}
        textbook = next((row.seconds for row in self.rows if row.method == TEXTBOOK), math.nan)
        lines = []
        for row in self.rows:
            seconds, mib = (
                published.get((subject.task, row.method, metric))
                for metric in ("seconds_per_step", "peak_mib")
            )
            passes = ", ".join(f"{100 * share:.0f}" for share in row.passes)
            ours = [1e3 * row.seconds, textbook / row.seconds, row.peak_bytes >> 20, passes]
            lines.append([row.method, *ours, seconds and 1e3 * seconds, mib and int(mib)])
        title = (
            f"Random {subject.stand_in.shape}, {suite.dtype}, batches of "
            f"{subject.batch_size or suite.batch_size} generated rows as long as {subject.task}'s:"
        )
        columns = None if published else -2
        body = [line[:columns] for line in lines]
        formats = ("", ".1f", ".2f", "", "", ".0f", "")
        table = tabulate(body, _HEADERS[:columns], "github", floatfmt=formats, missingval="–")
        credit = "\nThe paper's: Behric et al. (2026), measured on an H100 with real weights."
        return f"{title}\n\n{table}{credit * bool(published)}"


def full_checks(
    workers: Executor,
    methods: Sequence[Method],
    device: str,
    home: Path,
    deadline: float,
    signals: Sequence[int],
) -> Iterator[Diagnosis | CostTable]:
    """Each finding as it is made, and a table again whenever it has grown."""
    with tempfile.TemporaryDirectory(prefix=".zobench-doctor-", dir=home) as scratch:
        stages = list(_stages(methods, device, Path(scratch)))
        left = {check.name: check for stage in stages for check in stage}
        total = len(left)
        for stage in stages:
            limit = min(time.monotonic() + _SECONDS_FOR_A_STAGE[device != "cpu"], deadline)

            def stops(limit: float = limit) -> int:
                return 2 * (bool(signals) or time.monotonic() >= limit)

            jobs = [Check(check.name, check.work) for check in stage]
            for job, answer in workers.map(jobs, lambda *_: None, stops):
                table = left.pop(job.name).table
                print(f"[{total - len(left)}/{total}] {job.name}", file=sys.stderr, flush=True)
                if isinstance(answer, StepCost) and table:
                    table.rows.append(answer)
                    yield table
                else:
                    yield answer if isinstance(answer, Diagnosis) else failure(job.name, answer)
            if signals:
                raise Interrupted
            if left and time.monotonic() >= deadline:
                advice = "A second run is faster, since kernels and graphs are cached."
                yield Diagnosis("time", "warning", f"Not checked: {'; '.join(left)}. {advice}")
                return
            for check in (each for each in stage if left.pop(each.name, None)):
                yield Diagnosis(check.name, "failed", "It hung, or never got its turn.")


def _stages(methods: Sequence[Method], device: str, home: Path) -> Iterator[list[Check]]:
    """The checks of a stage may run side by side. Only those of kernels do, which time nothing."""
    shapes = ("roberta-tiny", "opt-tiny") if device == "cpu" else ("roberta-large", "opt-1.3b")
    yield [
        Check(
            f"{method.name} kernels", partial(kernels_agree, method, device, SHAPES[shapes[0]][0])
        )
        for method in methods
        if not method.first_order
    ]
    stand_ins = [StandIn(shape, home) for shape in shapes]
    yield from ([check] for check in _model_checks(stand_ins, methods, device))


def _model_checks(
    stand_ins: Sequence[StandIn], methods: Sequence[Method], device: str
) -> Iterator[Check]:
    """Compiling comes last: it takes longest, and is off by default."""
    on_gpu, firsts = device != "cpu", []
    for stand_in in stand_ins:
        shape = stand_in.shape
        yield Check(f"{shape} weights", partial(_written, stand_in, device))
        subjects = [Subject(stand_in, t, device, None if on_gpu else 4) for t in stand_in.tasks]
        for subject in subjects:
            name, table = f"{shape} {subject.task}", CostTable(subject, on_gpu, [])
            yield Check(f"{name} loss", partial(model_checks.losses_agree, subject, False))
            yield Check(f"{name} textbook", partial(step_costs.textbook_cost, subject), table)
            for method in methods:
                work = partial(step_costs.step_cost, subject, method)
                yield Check(f"{name} {method.name}", work, table)
        yield Check(f"{shape} resume", partial(model_checks.resumes_and_exports, subjects[0]))
        yield Check(f"{shape} ZOTrainer", partial(model_checks.trainer_agrees, subjects[0]))
        firsts.append(subjects[0])
    for subject in firsts:
        name = f"{subject.stand_in.shape} compiled loss"
        yield Check(name, partial(model_checks.losses_agree, subject, True))


def _written(stand_in: StandIn, device: str) -> str:
    return f"{stand_in.write(device, small_vocabulary=device == 'cpu'):,} random ones"

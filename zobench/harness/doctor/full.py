"""`zobench doctor --full`: the acceptance test for a GPU, on random models and generated rows."""

import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from zobench.executors.base import Executor
from zobench.harness.doctor import model_checks
from zobench.harness.doctor.method_checks import kernels_agree
from zobench.harness.doctor.model_checks import Subject
from zobench.harness.doctor.runner import Check, CheckJob, Diagnosis, run_checks
from zobench.harness.doctor.stand_ins import SHAPES, StandIn
from zobench.registry import Method

SECONDS_ON_A_GPU, _SECONDS_TO_FINISH = 480.0, 60.0
_SECONDS_FOR_A_STAGE = {True: 200.0, False: 900.0}  # on a GPU, and elsewhere
_ON_EVERY_TASK = ("conmezo", "mezo", "wizo")


def full_checks(
    workers: Executor,
    methods: Sequence[Method],
    device: str,
    home: Path,
    deadline: float,
    signals: Sequence[int],
) -> Iterator[Any]:
    """Only the checks of kernels run side by side, since they time nothing."""
    shapes = ("roberta-tiny", "opt-tiny") if device == "cpu" else ("roberta-large", "opt-1.3b")
    kernels = [
        Check(
            f"{method.name} kernels", partial(kernels_agree, method, device, SHAPES[shapes[0]][0])
        )
        for method in methods
        if not (method.first_order or method.needs_linear_layers)
    ]
    with tempfile.TemporaryDirectory(prefix=".zobench-doctor-", dir=home) as scratch:
        others = _model_checks([StandIn(shape, Path(scratch)) for shape in shapes], methods, device)
        stages = [kernels, *([check] for check in others)]
        for number, stage in enumerate(stages):
            if time.monotonic() >= deadline:
                left = "; ".join(check.name for each in stages[number:] for check in each)
                advice = "A second run is faster, since kernels and graphs are cached."
                yield Diagnosis("time", "warning", f"Not checked: {left}. {advice}")
                return
            limit = time.monotonic() + _SECONDS_FOR_A_STAGE[device != "cpu"]
            jobs = [CheckJob([check]) for check in stage]
            yield from run_checks(workers, jobs, signals, min(limit, deadline + _SECONDS_TO_FINISH))


def _model_checks(
    stand_ins: Sequence[StandIn], methods: Sequence[Method], device: str
) -> Iterator[Check]:
    """Compiling comes last: it takes longest, and is off by default."""
    on_gpu, firsts = device != "cpu", []
    for stand_in in stand_ins:
        shape = stand_in.shape
        yield Check(f"{shape} weights", partial(_written, stand_in, device))
        subjects = [Subject(stand_in, t, device, None if on_gpu else 4) for t in stand_in.tasks]
        timed = subjects
        if on_gpu and stand_in.suite == "roberta":  # as that suite runs, by default
            timed = [replace(subjects[0], matmul="tf32"), *subjects]
        for subject in timed:
            name = f"{shape} {subject.task}{' TF32' if subject.matmul == 'tf32' else ''}"
            if subject.matmul == "tf32":
                yield Check(name, partial(model_checks.tf32_slopes, subject))
            else:
                yield Check(f"{name} loss", partial(model_checks.losses_agree, subject, False))
                yield Check(f"{name} textbook", partial(model_checks.stand_in_cost, subject, None))
            for method in methods:
                if subject is timed[0] or method.name in _ON_EVERY_TASK:
                    work = partial(model_checks.stand_in_cost, subject, method)
                    yield Check(f"{name} {method.name}", work)
        yield Check(f"{shape} resume", partial(model_checks.resumes_and_exports, subjects[0]))
        yield Check(f"{shape} ZOTrainer", partial(model_checks.trainer_agrees, subjects[0]))
        firsts.append(subjects[0])
    for subject in firsts:
        name = f"{subject.stand_in.shape} compiled loss"
        yield Check(name, partial(model_checks.losses_agree, subject, True))


def _written(stand_in: StandIn, device: str) -> str:
    return f"{stand_in.write(device, small_vocabulary=device == 'cpu'):,} random ones"

"""`zobench doctor --full`: the acceptance test for a GPU, on random models and generated rows."""

import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from zobench.errors import ZobenchError
from zobench.executors.base import Executor
from zobench.harness.doctor import model_checks
from zobench.harness.doctor.model_checks import Subject
from zobench.harness.doctor.runner import Check, CheckJob, Diagnosis, run_checks
from zobench.harness.doctor.stand_ins import SHAPES, StandIn
from zobench.registry import Method
from zobench.training.optimizers import resolve_hyperparameters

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


DTYPES = {"float32": 1e-3, "float16": 0.03, "bfloat16": 0.08}
"""Each with the share of a step by which its rounding may set the two apart."""
_STEPS = 3


def kernels_agree(method: Method, device: str, width: int) -> str:
    """Every probe and update of a few steps, on tensors of a model of this width."""
    errors = {}
    for dtype, allowed in DTYPES.items():
        (found, backend), (expected, _) = (
            _path(method, device, dtype, width, choice) for choice in ("auto", "plain")
        )
        moves = expected.diff(dim=0)
        # A step may stay where it is, and then only rounding is left to compare.
        sizes = moves.norm(dim=1).clamp(min=0.01 * moves.shape[1] ** 0.5)
        gaps = found.diff(dim=0) - moves
        # A GPU's sine gives 0 for a tiny angle, which flips a sign that FZOO takes of the noise.
        gaps.scatter_(1, gaps.abs().topk(1 + moves.shape[1] // 250_000).indices, 0)
        errors[dtype] = float((gaps.norm(dim=1) / sizes).max())
        if not errors[dtype] <= allowed:
            raise ZobenchError(
                f"In {dtype} the {backend} kernels move the weights {errors[dtype]:.1%} away from "
                "the plain path. Set ZOBENCH_BACKEND=plain to go on without them."
            )
    each = ", ".join(f"{dtype} {error:.0e}" for dtype, error in errors.items())
    return f"{backend} differs from plain by {each}"


def _path(
    method: Method, device: str, dtype: str, width: int, choice: str
) -> tuple[torch.Tensor, str]:
    """The weights at each call of the closure and at the end, and the back end's name."""
    shapes = {"layers.0.weight": (width, width), "layers.0.bias": (width,)}
    shapes["layers.1.weight"] = (259, width // 2 + 1)  # ragged, like a vocabulary
    generator = torch.Generator().manual_seed(0)
    named = {
        name: torch.randn(shape, generator=generator).to(device, getattr(torch, dtype))
        for name, shape in shapes.items()
    }
    # Large, so that every move stands out from the rounding of half precision.
    settings = resolve_hyperparameters(method, {"lr": 0.1, "eps": 0.1})
    settings |= {name: 0.1 for name in settings if name.endswith("_lr")}
    optimizer = method.build({n: t.requires_grad_() for n, t in named.items()}, 0, settings)
    optimizer.backend_choice, seen = choice, list[torch.Tensor]()
    optimizer.knows_model, optimizer.most_copied = True, 0  # as for a large model

    def closure() -> float:
        seen.append(torch.cat([tensor.detach().float().flatten() for tensor in named.values()]))
        return 1 + 0.1 * (len(seen) ** 3 % 11)  # the same on both paths, whatever the weights

    closure()
    with warnings.catch_warnings(action="ignore"):  # such steps set off those about rounding
        for _ in range(_STEPS):
            optimizer.step(closure)
    closure()
    return torch.stack(seen), optimizer.backend

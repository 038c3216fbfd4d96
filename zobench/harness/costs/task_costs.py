"""Measuring a model on a task, whatever the method: its time, its memory and its slopes' noise."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from zobench.errors import StepError, ZobenchError
from zobench.estimators.base import measure_slope_noise
from zobench.estimators.core.objective import BACKWARD_PASSES
from zobench.estimators.core.slope_noise import SlopeNoise
from zobench.harness.costs.timer import spread, text_lengths, timed
from zobench.kernels.torch_internals import is_out_of_memory
from zobench.registry import Method
from zobench.tasks.example import Example
from zobench.training.batches import AdaptiveBatchSize, BatchLoss, micro_batch_size
from zobench.training.device.memory import PeakMemory
from zobench.training.optimizers import build_optimizer, resolve_hyperparameters, toy_weights
from zobench.training.problem import Problem, build_problem, check_start
from zobench.training.spec import Setup

_LONG_PASS = 0.5  # seconds; a CPU that needs this long takes time in proportion to the text
_ROWS = 4  # for the slopes; more would average away noise and signal alike


@dataclass(frozen=True)
class TaskCost:
    """Times are in seconds. Memory is in bytes, beyond the weights."""

    preparation: float
    """Tokenising, and checking the shortcuts."""
    forward_per_example: float
    backward_per_example: float
    """With its forward pass."""
    dev_evaluation: float
    test_evaluation: float
    forward_bytes: int
    """In training and evaluation."""
    backward_bytes: int
    """Without the gradients. 0 if it was not measured."""
    dropped_shortcuts: list[str]
    dropped_on_rows: list[str]


def measure_task(
    setup: Setup, model: Any, problem: Problem, preparation: float, device: str, backward: bool
) -> TaskCost:
    """From one batch of typical rows or, on a slow CPU, from a part of one."""
    check_start(setup, problem)
    suite, data = setup.suite, setup.data
    lengths = np.array(text_lengths(data.train) if data else [1])
    rising, split = lengths.argsort().tolist(), AdaptiveBatchSize(micro_batch_size(suite))
    whole = min(split.size, len(rising))
    BatchLoss.on(problem, rising[:1], split)()  # libraries set themselves up on first use
    for count in [*(n for n in (4, 16) if n < whole and device == "cpu"), whole]:
        loss = BatchLoss.on(problem, rows := spread(rising, count), split)
        if (seconds := timed(loss, device)[1]) > _LONG_PASS:
            break
        seconds = min(timed(loss, device)[1] for _ in range(2))
    examples = lengths[rows].sum() / lengths.mean()

    # A run's heaviest batch is about as long as the longer three quarters of its rows.
    problem.begin_run()  # a graph that is only replayed would show no memory
    heavy = BatchLoss.on(problem, spread(rising[len(rising) // 4 :], count), split)
    meter, gradient, backward_bytes = PeakMemory(device), (1 + BACKWARD_PASSES) * seconds, 0
    at_rest, watched = meter.read(), nullcontext if suite.compile else meter.watching
    with watched():
        heavy()
    forward_bytes = (meter.read() - at_rest) * whole // count
    size = suite.eval_batch_size if count == whole else count
    with meter.watching():
        dev, test = (
            _evaluation_seconds(setup, model, device, name, size, meter) for name in ("dev", "test")
        )
    forward_bytes = max(forward_bytes, (meter.read() - at_rest) * suite.eval_batch_size // size)
    try:
        with watched():
            gradient = timed(loss.backward, device)[1] if backward else gradient
        gradients = sum(p.nbytes for p in problem.parameters.values())
        backward_bytes = (
            max(meter.read() - at_rest - gradients, 0) * whole // count if backward else 0
        )
    except Exception as error:
        if not is_out_of_memory(error):
            raise
    for parameter in problem.parameters.values():
        parameter.grad = None
    return TaskCost(
        preparation=preparation,
        forward_per_example=float(seconds / examples),
        backward_per_example=float(gradient / examples),
        dev_evaluation=dev,
        test_evaluation=test,
        forward_bytes=forward_bytes,
        backward_bytes=backward_bytes,
        dropped_shortcuts=list(problem.dropped_shortcuts),
        dropped_on_rows=list(problem.dropped_on_rows),
    )


def _evaluation_seconds(
    setup: Setup, model: Any, device: str, name: str, size: int, meter: PeakMemory
) -> float:
    """One evaluation on the split ``name``, with what it generates, from ``size`` of its rows."""
    if setup.data is None or not (rows := getattr(setup.data, name)):
        return 0.0
    sample: list[Example] = spread(
        sorted(rows, key=lambda row: len(row.prompt)), min(size, len(rows))
    )
    splits: dict[str, Any] = {"dev": (), "test": (), name: tuple(sample)}
    part = dataclasses.replace(setup.data, train=setup.data.train[:1], **splits)
    problem = build_problem(dataclasses.replace(setup, data=part), device, model)
    attempt, watching = AdaptiveBatchSize(size).attempt, meter.seconds
    seconds = timed(partial(attempt, lambda rows: problem.evaluate(rows, True)), device)[1]
    seconds -= meter.seconds - watching
    return seconds * sum(text_lengths(rows)) / sum(text_lengths(sample))


def probe_radii(setup: Setup, methods: Sequence[Method]) -> list[float]:
    found = set()
    for method in (each for each in methods if not each.first_order):
        with suppress(ZobenchError):
            given = resolve_hyperparameters(
                method, setup.suite.hyperparameters(method.name, setup.task)
            )
            found.add(build_optimizer(method, toy_weights(), given, 0).probe_radius())
    return sorted(found - {None})


def measure_noise(setup: Setup, problem: Problem, eps: float) -> SlopeNoise | None:
    count = min(_ROWS, setup.suite.micro_batch_size or _ROWS, problem.train_size)
    batch = problem.batch(spread(range(problem.train_size), count), count)
    try:
        weights, may_widen = (
            [*problem.parameters.values()],
            setup.suite.rounding == "auto" and not setup.suite.compile,
        )
        return measure_slope_noise(weights, lambda: problem.loss(batch), eps, may_widen=may_widen)
    except StepError:  # the runs will record it
        return None


def noise_of(
    measured: Sequence[SlopeNoise], hyperparameters: Mapping[str, Any]
) -> SlopeNoise | None:
    """For a run's ``eps``, from the nearest that was measured."""
    if not (measured and isinstance(eps := hyperparameters.get("eps"), float) and eps > 0):
        return None
    nearest = min(measured, key=lambda each: abs(math.log(each.eps / eps)))
    return SlopeNoise(eps, nearest.share_at(eps), nearest.is_random, nearest.better_eps)

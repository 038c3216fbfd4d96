"""Measuring the time and memory that a model takes on a task, whatever the method."""

import dataclasses
import gc
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from zobench.kernels.compile_clock import compile_seconds
from zobench.kernels.torch_internals import is_out_of_memory
from zobench.tasks.example import Example
from zobench.training.batches import (
    AdaptiveBatchSize,
    BatchOrder,
    micro_batch_size,
)
from zobench.training.device import machine
from zobench.training.device.memory import PeakMemory
from zobench.training.problem import Problem, build_problem, check_start
from zobench.training.spec import Setup

Item = TypeVar("Item")

_FORWARD_SECONDS, _LEAST_BATCHES, _MOST_BATCHES = 0.2, 2, 16
_LONG_PASS = 0.5  # seconds; a CPU that needs this long takes time in proportion to the text
_BATCHES_SEARCHED = 1000  # for the one that needs most memory


@dataclass(frozen=True)
class TaskCost:
    """Times are in seconds. Memory is in bytes, beyond the weights."""

    preparation: float
    """Tokenising, and checking the shortcuts."""
    collate_per_example: float
    forward_per_example: float
    backward_per_example: float
    """With its forward pass."""
    dev_evaluation: float
    test_evaluation: float
    forward_bytes: int
    """In training and evaluation."""
    anchor_bytes: int
    backward_bytes: int
    """With the gradients. 0 if it was not measured."""
    dropped_shortcuts: list[str]
    dropped_on_rows: list[str]


def timed(work: Callable[[], Any], device: str) -> tuple[Any, float]:
    """The result and the seconds, less any that went on compiling."""
    # A full garbage collection can take a thousand small steps, and a plan would multiply it.
    collecting = gc.isenabled()
    gc.disable()
    try:
        machine.synchronise(device)
        start = time.perf_counter() - compile_seconds()
        result = work()
        machine.synchronise(device)
        return result, time.perf_counter() - compile_seconds() - start
    finally:
        if collecting:
            gc.enable()


def measure_task(
    setup: Setup, model: Any, problem: Problem, preparation: float, device: str, backward: bool
) -> TaskCost:
    """From a few batches, scaled by the length of the text in the others."""
    check_start(setup, problem)
    suite, data = setup.suite, setup.data
    lengths = np.array([text_length(example) for example in data.train] if data else [1])
    order = BatchOrder(problem.train_size, suite, setup.seed)
    split = AdaptiveBatchSize(micro_batch_size(suite))

    @torch.no_grad()
    def forward(rows: Sequence[int], size: int) -> tuple[float, float]:
        batch, collating = timed(partial(problem.batch, rows, size), device)
        return collating, timed(partial(problem.loss, batch), device)[1]

    # The first pass also pays for what libraries set up on first use.
    split.attempt(partial(forward, order.minibatch(0)[:1]))
    searched = map(order.minibatch, range(min(suite.steps, _BATCHES_SEARCHED)))
    heaviest = max(searched, key=lambda rows: lengths[rows].sum())
    longest = lengths.argsort()[-split.size :].tolist()
    meter = PeakMemory(device)
    at_rest, watched = meter.read(), nullcontext if suite.compile else meter.watching

    with watched():  # which is too little to show in so long a pass
        few, seconds = _long_pass(forward, lengths, split) if device == "cpu" else ([], np.zeros(2))
    examples = lengths[few].sum() / lengths.mean()
    if not few:
        with watched():
            split.attempt(partial(forward, heaviest))
        for step in range(min(_MOST_BATCHES, problem.train_size // suite.batch_size + 1)):
            rows = order.minibatch(step)
            seconds += split.attempt(partial(forward, rows))
            examples += lengths[rows].sum() / lengths.mean()
            if step + 1 >= _LEAST_BATCHES and seconds.sum() > _FORWARD_SECONDS:
                break
    collate, loss = (seconds / examples).tolist()

    def bytes_for(rows: Sequence[int], fixed: int = 0) -> int:
        """What was measured, and from a sample, its growing part scaled to a pass of ``rows``."""
        scale = lengths[rows].mean() * split.size / lengths[few].sum() if few else 1
        return int(fixed + (meter.read() - at_rest - fixed) * scale)

    dev, test = (_evaluation_seconds(setup, model, device, n, len(few)) for n in ("dev", "test"))
    if data and not few:
        with meter.watching():
            held_out = sorted(data.dev + data.test, key=text_length)
            _seconds_for(setup, model, device, "test", held_out[-suite.eval_batch_size :])
    forward_bytes = bytes_for(heaviest)
    if not few:
        with watched():
            split.attempt(partial(forward, longest))
    anchor_bytes = bytes_for(longest)

    gradient, backward_bytes, some = 3 * loss, 0, few or heaviest
    with watched():
        taken = backward and _backward_seconds(problem, some, split.size, device)
    if taken:
        gradient = taken * lengths.mean() / lengths[some].sum()
        backward_bytes = bytes_for(heaviest, sum(p.nbytes for p in problem.parameters.values()))
    return TaskCost(
        preparation=preparation,
        collate_per_example=collate,
        forward_per_example=loss,
        backward_per_example=float(gradient),
        dev_evaluation=dev,
        test_evaluation=test,
        forward_bytes=forward_bytes,
        anchor_bytes=anchor_bytes,
        backward_bytes=backward_bytes,
        dropped_shortcuts=list(problem.dropped_shortcuts),
        dropped_on_rows=list(problem.dropped_on_rows),
    )


def _long_pass(
    forward: Callable[[Sequence[int], int], tuple[float, float]],
    lengths: np.ndarray,
    split: AdaptiveBatchSize,
) -> tuple[list[int], np.ndarray]:
    """A few rows that take long enough to stand for whole batches, if any do, and their times."""
    count = 4
    while count < min(split.size, len(lengths)):
        rows = spread(lengths.argsort().tolist(), count)
        seconds = np.array(split.attempt(partial(forward, rows)))
        if seconds.sum() > _LONG_PASS:
            return rows, seconds
        count *= 4
    return [], np.zeros(2)


def spread(rows: Sequence[Item], count: int) -> list[Item]:
    """The middle one of each of ``count`` equal parts."""
    return [rows[(2 * part + 1) * len(rows) // (2 * count)] for part in range(count)]


def _backward_seconds(
    problem: Problem, rows: Sequence[int], size: int, device: str
) -> float | None:
    try:
        return timed(partial(problem.backward, problem.batch(rows, size)), device)[1]
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return None
    finally:
        for parameter in problem.parameters.values():
            parameter.grad = None


def _evaluation_seconds(setup: Setup, model: Any, device: str, name: str, few: int) -> float:
    """One evaluation on the split ``name``, with what it generates. From ``few`` rows, if set."""
    data, size = setup.data, setup.suite.eval_batch_size
    if data is None or not getattr(data, name):
        return 0.0

    seconds_for = partial(_seconds_for, setup, model, device, name)
    rows = sorted(getattr(data, name), key=text_length)
    if few:
        sample = spread(rows, min(few, len(rows)))
        return seconds_for(sample) * sum(map(text_length, rows)) / sum(map(text_length, sample))
    batches = [rows[start : start + size] for start in range(0, len(rows), size)]
    lengths = [sum(map(text_length, batch)) for batch in batches]
    # The last batch has the longest rows, but may have few of them.
    last = len(batches) - 1
    chosen = sorted({0, last // 2, len(rows) // size - 1 if last else 0, last})
    seconds = {lengths[index]: seconds_for(batches[index]) for index in chosen}
    known = sorted(seconds)
    return float(np.interp(lengths, known, [seconds[length] for length in known]).sum())


def _seconds_for(
    setup: Setup, model: Any, device: str, name: str, batch: Sequence[Example]
) -> float:
    assert setup.data is not None
    splits: dict[str, Any] = {"dev": (), "test": (), name: tuple(batch)}
    part = dataclasses.replace(setup.data, train=setup.data.train[:1], **splits)
    problem = build_problem(dataclasses.replace(setup, data=part), device, model)
    size = AdaptiveBatchSize(setup.suite.eval_batch_size)
    return timed(partial(size.attempt, partial(_evaluate, problem)), device)[1]


def _evaluate(problem: Problem, size: int) -> None:
    problem.evaluate(size, True)


def text_length(example: Example) -> int:
    return 1 + len(example.prompt)

"""The one timer of steps. Methods take turns, so that other load hits all of them alike."""

import gc
import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from statistics import fmean, median
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from zobench.estimators.base import memory_bytes
from zobench.harness.stored_runs import algorithm_version_of
from zobench.kernels.program import compile_seconds
from zobench.registry import Method
from zobench.results.trials import rates_of
from zobench.tasks.example import Example
from zobench.training import machine
from zobench.training.batches import BatchOrder
from zobench.training.device.memory import PeakMemory
from zobench.training.optimizers import resolve_hyperparameters
from zobench.training.problem import Problem
from zobench.training.spec import Setup
from zobench.training.trainer import Trainer

Item = TypeVar("Item")

_USUAL_ROUNDS, _ENOUGH_SECONDS = 9, 30.0
_MOST_ROUNDS, _PATIENT_SECONDS = 200, 10.0  # for times to settle
_MOST_ERROR = 0.04  # of a price
_LEAST_STEPS, _MOST_STEPS, _TURN_SECONDS = 4, 40, 0.02
_ANCHOR_BATCHES = 8
_SMALL_RATE = 1e-3  # of the usual one, so that no method spoils the weights for the next


class Turn(NamedTuple):
    """What a few steps of one method took."""

    ordinary: float
    """Seconds for each example of an ordinary step, less those in which others had the core."""
    anchored: float
    """The same, of a step that uses the large batch."""
    with_load: float
    """`ordinary` as the clock shows it."""
    first_step_seconds: float
    """It also allocates the state."""
    step_seconds: float
    state_bytes: int
    overheads: tuple[float, float]
    """For the two kinds of step, their time over that of their losses."""


class _Step(NamedTuple):
    seconds: float
    alone: float
    examples: int


class Problems(Protocol):
    def of(self, setup: Setup) -> Problem: ...

    def clear(self) -> None:
        """Make the next ones start from pristine weights."""


def take_turns(
    methods: Sequence[Method],
    setup: Setup,
    problems: Problems,
    device: str,
    least_rounds: int = 3,
    say: Callable[[str], None] = lambda text: None,
) -> tuple[dict[Method, list[Turn]], dict[Method, str]]:
    """Each method's turns, and why any failed."""
    turns: dict[Method, list[Turn]] = {method: [] for method in methods}
    failures, start = {}, time.monotonic()
    for number in range(_MOST_ROUNDS):
        spent = time.monotonic() - start
        if number >= least_rounds and spent > _ENOUGH_SECONDS:
            break
        if number >= _USUAL_ROUNDS and (spent > _PATIENT_SECONDS or _is_steady([*turns.values()])):
            break
        for method in list(turns)[:: -1 if number % 2 else 1]:
            own = setup.for_row(method, setup.suite.hyperparameters(method.name, setup.task))
            say(f"timing {method.name} on {setup.task}")
            try:
                turns[method].append(
                    take_turn(trainer_for(method, own, problems.of(own), device), None, _MOST_STEPS)
                )
            except (Exception, SystemExit) as error:
                failures[method] = f"{type(error).__name__}: {error}"
            if method in failures:  # out here, where the error no longer holds its memory
                del turns[method]
                machine.release_memory()
                problems.clear()
    return turns, failures


def _is_steady(turns: Sequence[Sequence[Turn]]) -> bool:
    """Whether each method's time beside the first one's is known well. Load takes more rounds."""
    logs = np.log([[max(turn.ordinary, 1e-12) for turn in own] for own in turns] or [[1.0]])
    low, high = np.quantile(logs - logs[0], [0.25, 0.75], axis=1)
    return bool((high - low).max() <= _MOST_ERROR * math.sqrt(logs.shape[1]))


def trainer_for(method: Method, setup: Setup, problem: Problem, device: str) -> Trainer:
    """One that takes the same typical rows at every step, at a rate that changes little."""
    settings = resolve_hyperparameters(method, setup.suite.hyperparameters(method.name, setup.task))
    rates = rates_of(settings).items()
    settings |= {name: _SMALL_RATE * rate for name, rate in rates if isinstance(rate, float)}
    version = algorithm_version_of(method, setup, device)
    trainer = Trainer(replace(setup, seed=0), problem, method, settings, device, version)
    trainer.order = _TypicalRows(setup, problem.train_size)
    return trainer


def take_turn(
    trainer: Trainer, memory: PeakMemory | None = None, most_steps: int = _LEAST_STEPS
) -> Turn:
    """``memory`` watches the first two steps, of which the second has all of the state."""
    costs, trainer.memory = trainer.costs, memory
    steps: dict[bool, list[_Step]] = {}
    while costs.steps < (_LEAST_STEPS if costs.seconds > _TURN_SECONDS else most_steps):
        anchored = trainer.optimizer.needs_anchor()
        with memory.watching() if memory and costs.steps < 2 else nullcontext():
            steps.setdefault(anchored, []).append(_timed_step(trainer))
    for parameter in trainer.problem.parameters.values():
        parameter.grad = None
    # The first step of each kind also allocates.
    later = {anchored: own[1:] or own for anchored, own in steps.items()}
    small, large = later.get(False) or later[True], later.get(True) or later[False]
    return Turn(
        ordinary=fmean(step.alone / step.examples for step in small),
        anchored=fmean(step.alone / step.examples for step in large),
        with_load=fmean(step.seconds / step.examples for step in small),
        first_step_seconds=next(iter(steps.values()))[0].seconds,
        step_seconds=fmean(median(step.seconds for step in own) for own in later.values()),
        state_bytes=memory_bytes(trainer.optimizer),
        overheads=(trainer.overhead(False), trainer.overhead(True)),
    )


def _timed_step(trainer: Trainer) -> _Step:
    costs = trainer.costs
    seconds, examples, waited = costs.seconds, costs.examples, machine.seconds_without_a_core()
    timed(trainer.step, trainer.device)  # for a step without garbage collection
    seconds, waited = costs.seconds - seconds, machine.seconds_without_a_core() - waited
    # A GPU works on while its host waits.
    alone = seconds - waited if trainer.device == "cpu" and waited < seconds else seconds
    return _Step(seconds, alone, max(costs.examples - examples, 1))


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


class _TypicalRows(BatchOrder):
    """The same rows at every step, with lengths like those of all."""

    def __init__(self, setup: Setup, train_size: int) -> None:
        super().__init__(train_size, setup.suite, setup.seed)
        lengths = text_lengths(setup.data.train) if setup.data and train_size > 1 else [1]
        rising, size = sorted(range(train_size), key=lengths.__getitem__), setup.suite.batch_size
        self.anchor_size = min(self.anchor_size, _ANCHOR_BATCHES * size)
        self._minibatch = spread(rising, min(size, train_size))
        self._anchor = spread(rising, self.anchor_size)

    def minibatch(self, step: int) -> list[int]:
        return self._minibatch

    def anchor(self, step: int) -> Sequence[int]:
        return self._anchor


def spread(rows: Sequence[Item], count: int) -> list[Item]:
    """The middle one of each of ``count`` equal parts."""
    return [rows[(2 * part + 1) * len(rows) // (2 * count)] for part in range(count)]


def text_lengths(examples: Sequence[Example]) -> list[int]:
    return [1 + len(example.prompt) for example in examples]

"""Measuring what a method costs apart from the model: its passes over the weights, and state."""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import fmean, median
from typing import Any, NamedTuple

import torch

from zobench.estimators.base import memory_bytes
from zobench.harness.costs.task_costs import timed
from zobench.registry import Method
from zobench.training.device.watchdog import HANG_SECONDS, HungError, Watchdog
from zobench.training.optimizers import (
    TOY_STEPS,
    build_optimizer,
    resolve_hyperparameters,
    toy_steps,
    toy_weights,
)

# Far beyond any cache, and small enough for every method's state to fit.
_SAMPLE_WEIGHTS = {"cpu": 1 << 25, "accelerator": 1 << 28}
# Three at least, so that one stall cannot move their median.
_LEAST_STEPS, _MOST_STEPS, _ENOUGH_SECONDS = 3, 16, 0.02
_LONGEST_CYCLE = 200


@dataclass(frozen=True)
class MethodCost:
    first_step_seconds: float
    """It also allocates the state."""
    step_seconds: float
    state_bytes: int
    toy_state_bytes: int
    """With the same hyperparameters, which tells how much others change the state."""


class Cycle(NamedTuple):
    """A method's steps from one use of the large batch to the next."""

    first: tuple[int, int]
    """The first step's passes over the minibatch and over the anchor. A gradient counts 3."""
    others: tuple[float, float]
    length: int
    toy_state_bytes: int
    replayable: bool = True


TWO_POINTS = Cycle((2, 0), (2, 0), 1, 0)
"""What is assumed of a method that takes no toy step."""


def sample_weights(
    shapes: Mapping[str, Sequence[int]], dtype: str, device: str
) -> dict[str, torch.Tensor]:
    """Random tensors of some of these shapes, taken evenly, or of all if they are small."""
    most = _SAMPLE_WEIGHTS["cpu" if device == "cpu" else "accelerator"]
    share, owed = min(1, most / sum(map(math.prod, shapes.values()))), 0.0
    generator, sample = torch.Generator(device).manual_seed(0), {}
    for name, full in shapes.items():
        shape = list(full)
        owed += share * math.prod(shape)
        if owed <= 0:
            continue
        if share < 1 and math.prod(shape) > most / 4:
            shape[0] = math.ceil(shape[0] * share)
        owed -= math.prod(shape)
        tensor = torch.empty(shape, dtype=getattr(torch, dtype), device=device)
        sample[name] = tensor.uniform_(-0.1, 0.1, generator=generator)
    return sample


def measure_method(
    method: Method,
    hyperparameters: Mapping[str, Any],
    rounding: str,
    sample: Mapping[str, torch.Tensor],
    weight_count: int,
    hang_seconds: float = HANG_SECONDS,
) -> MethodCost | None:
    """Its cost on ``sample``, scaled to ``weight_count`` weights. None if it cannot step."""
    scale = weight_count / sum(tensor.numel() for tensor in sample.values())
    named = {name: tensor.clone().requires_grad_() for name, tensor in sample.items()}
    weights = list(named.values())

    def step() -> float:
        taken, seconds = timed(steps.__next__, str(weights[0].device))
        return scale * max(seconds - taken.loss_seconds, 0)

    try:
        hyperparameters = resolve_hyperparameters(method, hyperparameters)
        # This also loads the kernels.
        toy_state = _cycle_of(method, _counted(hyperparameters), hang_seconds).toy_state_bytes
        optimizer = build_optimizer(method, named, hyperparameters, 0, rounding)
        steps = toy_steps(optimizer, weights, Watchdog(hang_seconds, weight_count))
        first, later = step(), [step() for _ in range(_LEAST_STEPS)]
        while len(later) < _MOST_STEPS and sum(later) < _ENOUGH_SECONDS:
            later.append(step())
        state = int(scale * memory_bytes(optimizer))
        return MethodCost(first, median(later), state, toy_state)
    except HungError:
        raise
    except (Exception, SystemExit):  # its runs will record what is wrong with the method
        return None


def cycle_of(method: Method, hyperparameters: Mapping[str, Any]) -> Cycle:
    return _cycle_or_guess(method, _counted(hyperparameters))


def _counted(hyperparameters: Mapping[str, Any]) -> str:
    # Rates change no count, and a tuning has a new one for every trial.
    counted = {name: value for name, value in hyperparameters.items() if name not in ("lr", "eps")}
    return json.dumps(counted, sort_keys=True)


@functools.lru_cache(maxsize=4096)
def _cycle_or_guess(method: Method, hyperparameters: str) -> Cycle:
    try:
        return _cycle_of(method, hyperparameters, HANG_SECONDS)
    except (Exception, SystemExit):  # its runs will record what is wrong with the method
        return TWO_POINTS


def _cycle_of(method: Method, hyperparameters: str, hang_seconds: float) -> Cycle:
    weights, calls = toy_weights(), list[list[int]]()
    optimizer = build_optimizer(method, weights, json.loads(hyperparameters), 0)
    anchored, steps = (
        optimizer.needs_anchor(),
        toy_steps(optimizer, weights, Watchdog(hang_seconds)),
    )
    for step in islice(steps, _LONGEST_CYCLE if anchored else TOY_STEPS):
        calls.append(step.passes)
        if anchored and optimizer.needs_anchor():
            break
    state = memory_bytes(optimizer)
    on_minibatch, on_anchor = zip(*calls[1:] or calls, strict=True)
    return Cycle(
        (calls[0][0], calls[0][1]),
        (fmean(on_minibatch), fmean(on_anchor)),
        len(calls),
        state,
        method.first_order or optimizer.replayable,
    )

"""Measuring what a method costs apart from the model: its passes over the weights, and state."""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, median
from typing import Any, NamedTuple

import torch

from zobench.estimators.base import memory_bytes
from zobench.harness.costs.task_costs import timed
from zobench.registry import Method
from zobench.training.optimizers import build_optimizer, resolve_hyperparameters, toy_weights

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
    """The first step's passes over the minibatch and over the anchor."""
    others: tuple[float, float]
    length: int
    toy_state_bytes: int


class _StandInLoss:
    """Costs nothing, and counts its calls."""

    def __init__(self, weights: Sequence[torch.Tensor]) -> None:
        self._weights, self.calls = weights, 0

    def __call__(self) -> float:
        self.calls += 1
        return 1 + self.calls * 1e-6

    def backward(self) -> float:
        for tensor in self._weights:
            tensor.grad = tensor.detach().clone()
        return self()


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
) -> MethodCost | None:
    """Its cost on ``sample``, scaled to ``weight_count`` weights. None if it cannot step."""
    scale = weight_count / sum(tensor.numel() for tensor in sample.values())
    named = {name: tensor.clone().requires_grad_() for name, tensor in sample.items()}
    weights = list(named.values())

    def step() -> float:
        closure = _StandInLoss(weights)
        work = functools.partial(optimizer.step, closure, anchor=closure)
        return scale * timed(work, str(weights[0].device))[1]

    try:
        hyperparameters = resolve_hyperparameters(method, hyperparameters)
        toy_state = cycle_of(method, hyperparameters).toy_state_bytes  # also loads the kernels
        optimizer = build_optimizer(method, named, hyperparameters, 0, rounding)
        first, later = step(), [step() for _ in range(_LEAST_STEPS)]
        while len(later) < _MOST_STEPS and sum(later) < _ENOUGH_SECONDS:
            later.append(step())
        state = int(scale * memory_bytes(optimizer))
        return MethodCost(first, median(later), state, toy_state)
    except (Exception, SystemExit):  # its runs will record what is wrong with the method
        return None


def cycle_of(method: Method, hyperparameters: Mapping[str, Any]) -> Cycle:
    # Rates change no count, and a tuning has a new one for every trial.
    counted = {name: value for name, value in hyperparameters.items() if name not in ("lr", "eps")}
    return _cycle_of(method, json.dumps(counted, sort_keys=True))


@functools.lru_cache(maxsize=4096)
def _cycle_of(method: Method, hyperparameters: str) -> Cycle:
    weights, calls = toy_weights(), list[tuple[int, int]]()
    try:
        optimizer = build_optimizer(method, weights, json.loads(hyperparameters), 0)
        anchored = optimizer.needs_anchor()
        while len(calls) < (_LONGEST_CYCLE if anchored else 4):
            if calls and anchored and optimizer.needs_anchor():
                break
            minibatch, anchor = _StandInLoss(weights), _StandInLoss(weights)
            optimizer.step(minibatch, anchor=anchor)
            calls.append((minibatch.calls, anchor.calls))
        state = memory_bytes(optimizer)
    except (Exception, SystemExit):  # its runs will record what is wrong with the method
        return Cycle((2, 0), (2, 0), 1, 0)
    on_minibatch, on_anchor = zip(*calls[1:] or calls, strict=True)
    return Cycle(calls[0], (fmean(on_minibatch), fmean(on_anchor)), len(calls), state)

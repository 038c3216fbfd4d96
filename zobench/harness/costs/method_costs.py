"""Measuring what a method costs apart from the model: its passes over the weights, and state."""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import fmean
from typing import Any, NamedTuple

import torch

from zobench.estimators.base import memory_bytes
from zobench.estimators.core.stepping import WINDOW_SHARE
from zobench.estimators.core.trace import Trace
from zobench.harness.costs.timer import take_turn, trainer_for
from zobench.registry import Method
from zobench.results.identity import without
from zobench.training.device.watchdog import HungError
from zobench.training.optimizers import (
    TOY_STEPS,
    build_optimizer,
    resolve_hyperparameters,
    toy_layer_losses,
    toy_steps,
    toy_weights,
)
from zobench.training.problem import Quadratic
from zobench.training.spec import Setup

# Far beyond any cache, and small enough for every method's state to fit.
_SAMPLE_WEIGHTS = {"cpu": 1 << 25, "accelerator": 1 << 28}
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
    method: Method, setup: Setup, sample: Mapping[str, torch.Tensor], weight_count: int
) -> MethodCost | None:
    """Its cost on ``sample``, scaled to ``weight_count`` weights. None if it cannot step."""
    scale = weight_count / sum(tensor.numel() for tensor in sample.values())
    device = str(next(iter(sample.values())).device)
    try:
        trainer = trainer_for(method, setup, _WeightsOnly(sample), device)
        turn = take_turn(trainer)
    except HungError:
        raise
    except (Exception, SystemExit):  # its runs will record what is wrong with the method
        return None
    settings = resolve_hyperparameters(method, setup.suite.hyperparameters(method.name, setup.task))
    seconds = scale * turn.first_step_seconds, scale * turn.step_seconds
    state = scale * turn.state_bytes
    if scale > 1 and (probe := getattr(trainer.optimizer, "probe_bytes", 0)):
        # A sample has few matrices, so it takes a larger share of itself than the model will.
        state += scale * (WINDOW_SHARE * sum(each.nbytes for each in sample.values()) - probe)
    return MethodCost(*seconds, int(state), cycle_of(method, settings).toy_state_bytes)


class _WeightsOnly(Quadratic):
    """Copies of some weights, and a loss on them that costs next to nothing."""

    def __init__(self, sample: Mapping[str, torch.Tensor]) -> None:
        self.parameters = {name: torch.nn.Parameter(each.clone()) for name, each in sample.items()}
        self._first = next(iter(self.parameters.values()))

    def loss(self, batch: Any) -> float:
        for parameter in self.parameters.values():
            parameter.detach()  # an unwritten probe is made when a weight is read
        return 2 + float(self._first.flatten()[0].float().cos().nan_to_num())

    def losses_by_row(
        self, rows: Sequence[int], micro_batch_size: int, trace: Trace | None = None
    ) -> list[float]:
        if trace is None:
            return super().losses_by_row(rows, micro_batch_size)
        return toy_layer_losses(self.parameters.values(), trace)

    def backward(self, batch: Any) -> torch.Tensor:
        for parameter in self.parameters.values():
            parameter.grad = parameter.detach().clone()
        return torch.tensor(self.loss(batch))


def cycle_of(method: Method, hyperparameters: Mapping[str, Any]) -> Cycle:
    # Rates change no count, and a tuning has a new one for every trial.
    return _cycle_of(
        method, json.dumps(without(dict(hyperparameters), ("lr", "eps")), sort_keys=True)
    )


@functools.lru_cache(maxsize=4096)
def _cycle_of(method: Method, hyperparameters: str) -> Cycle:
    weights, calls = toy_weights(), list[list[int]]()
    try:
        optimizer = build_optimizer(method, weights, json.loads(hyperparameters), 0)
        anchored = optimizer.needs_anchor()
        for step in islice(
            toy_steps(optimizer, weights), _LONGEST_CYCLE if anchored else TOY_STEPS
        ):
            calls.append(step.passes)
            if anchored and optimizer.needs_anchor():
                break
        state = memory_bytes(optimizer)
    except (Exception, SystemExit):  # its runs will record what is wrong with the method
        return TWO_POINTS
    on_minibatch, on_anchor = zip(*calls[1:] or calls, strict=True)
    others, replayable = (fmean(on_minibatch), fmean(on_anchor)), optimizer.replayable
    return Cycle((calls[0][0], calls[0][1]), others, len(calls), state, replayable)

"""Building a run's optimizer, and trying it on a toy problem first."""

import inspect
import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import torch

from zobench.errors import UsageError, ZobenchError
from zobench.estimators.core.objective import Objective
from zobench.estimators.core.trace import Trace
from zobench.kernels.slab import CHUNK
from zobench.migrations import LATEST
from zobench.registry import Method
from zobench.results.identity import without
from zobench.suites.keys import SHARED_HYPERPARAMETERS
from zobench.training.device.watchdog import Watchdog
from zobench.user_code import describe

log = logging.getLogger(__name__)
Weights = Mapping[str, torch.Tensor] | Iterable[torch.Tensor]
TOY_STEPS = 4
"""Enough to compile a method's kernels, and to see each kind of step that it takes."""
_NOT_HYPERPARAMETERS = {"seed", "rounding", "process_group"}


def build_optimizer(
    method: Method,
    params: Weights,
    hyperparameters: Mapping[str, Any],
    seed: int,
    rounding: str = "auto",
    algorithm_version: int = LATEST,
) -> Any:
    named = params if isinstance(params, Mapping) else {str(i): p for i, p in enumerate(params)}
    given = {**hyperparameters, **method.fixed}
    optimizer = replace(method, name=method.base).build(
        named, seed, without(given, method.row_keys(given))
    )
    # Not arguments, so that a plugin with a constructor of its own need not know of them.
    optimizer.rounding, optimizer.algorithm_version = rounding, algorithm_version
    optimizer.checks_slopes = False  # the calibration does, off the clock
    optimizer.knows_model, optimizer.closure_may_draw = True, False
    return optimizer


def resolve_hyperparameters(method: Method, given: Mapping[str, Any]) -> dict[str, Any]:
    """``given`` with the method's defaults filled in, or a `UsageError` if it refuses them."""
    if "process_group" in given:
        raise UsageError("process_group is for your own training code; a run uses one device.")
    for name in given.keys() & _NOT_HYPERPARAMETERS:
        key = "seeds" if name == "seed" else name
        raise UsageError(f"{name} is the same for all methods; set the suite key {key} instead.")
    kind = method.load()
    unused = {name for name in SHARED_HYPERPARAMETERS if name in given and not kind.accepts(name)}
    unused.discard("decay_steps")  # which any method can be given
    if unused and not method.first_order:
        _say_unused(method.name, " or ".join(sorted(unused)))
    given = {name: value for name, value in given.items() if name not in unused}
    try:
        defaults = build_optimizer(method, toy_weights(), given, 0).defaults
    except ZobenchError:
        raise
    except Exception as error:
        cause = describe(error, method.target.rpartition(":")[0])
        raise UsageError(f"{method.name} cannot be built with {dict(given)}: {cause}") from error
    # Only what the constructor takes back: it may keep other things among its defaults.
    accepted = {*kind.options, *inspect.signature(kind).parameters, *SHARED_HYPERPARAMETERS}
    known = {k: v for k, v in defaults.items() if k in accepted - _NOT_HYPERPARAMETERS}
    return json.loads(json.dumps({**known, **given}, default=str))


@cache
def _say_unused(method: str, names: str) -> None:
    log.warning(
        "%s takes no %s, so the suite's is not passed on. Give its own arguments with "
        "--set %s.NAME=VALUE.",
        *(method, names, method),
    )


class ToyStep(NamedTuple):
    anchored: bool
    passes: list[int]
    """Over the minibatch, and over the anchor."""


def toy_steps(
    optimizer: Any, weights: Iterable[torch.Tensor], watchdog: Watchdog | None = None
) -> Iterator[ToyStep]:
    """Steps on a loss that costs next to nothing."""
    watchdog, weights = watchdog or Watchdog(), list(weights)
    while True:
        anchored = optimizer.needs_anchor()
        closures = [_ToyLoss(weights, watchdog), _ToyLoss(weights, watchdog)]
        with watchdog.step():
            optimizer.step(closures[0], anchor=closures[1])
        yield ToyStep(anchored, [closure.passes for closure in closures])


def toy_weights(
    device: torch.device | str = "cpu", dtype: torch.dtype = torch.float32, threaded: bool = False
) -> list[torch.Tensor]:
    """A matrix and a vector. ``threaded`` makes them large enough to start the kernels' threads."""
    shapes = [(256, 3 * CHUNK // 256 if threaded else 4), (4,)]
    return [torch.ones(shape, device=device, dtype=dtype, requires_grad=True) for shape in shapes]


def toy_copies(parameters: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """A tiny tensor under each name, since a method may ask for one. One matrix is threaded."""
    first = next(iter(parameters.values()))
    large, vector = toy_weights(first.device, first.dtype, threaded=True)
    toys = {
        name: vector.new_ones([min(side, 4) for side in p.shape], requires_grad=True)
        for name, p in parameters.items()
    }
    matrices = (name for name, p in parameters.items() if p.ndim == 2 and min(p.shape) > 1)
    return toys | {next(matrices, next(iter(toys))): large}


def toy_layer_losses(weights: Iterable[torch.Tensor], trace: Trace) -> list[float]:
    """Each matrix serves as a linear layer, for one token of each example."""
    count = trace.copies * trace.size
    total = torch.zeros(count)
    for weight in (each for each in weights if each.ndim == 2):
        trace.expect_rows(torch.arange(count, device=weight.device))
        inputs = torch.arange(count * weight.shape[1], device=weight.device).cos().view(count, -1)
        total += torch.nn.functional.linear(inputs.to(weight.dtype), weight)[:, 0].float().cpu()
    return (2 + total.cos().nan_to_num()).tolist()


class _ToyLoss(Objective):
    """A smooth and bounded function of each tensor's first weight, on which a line search ends."""

    def __init__(self, weights: list[torch.Tensor], watchdog: Watchdog) -> None:
        super().__init__(3)
        self._weights, self._watchdog = weights, watchdog

    def _loss(self) -> float:
        with self._watchdog.model_call():
            firsts = torch.stack([t.detach()[(0,) * t.ndim].float() for t in self._weights])
            return 2 + float(firsts.cos().nan_to_num().mean())

    def _example_losses(self) -> list[float]:
        return [(loss := self._loss()), 1.5 * loss, 0.5 * loss]

    def _traced_losses(self, trace: Trace) -> list[float]:
        with self._watchdog.model_call():
            trace.size = self.size
            return toy_layer_losses(self._weights, trace)

    def _backward(self) -> float:
        for tensor in self._weights:
            tensor.grad = tensor.detach().clone()
        return self._loss()

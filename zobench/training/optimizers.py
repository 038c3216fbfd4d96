"""Building a run's optimizer, and trying it on a toy problem first."""

import inspect
import json
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from zobench.errors import UsageError, ZobenchError
from zobench.kernels.slab import CHUNK
from zobench.registry import Method, describe
from zobench.suites.keys import SHARED_HYPERPARAMETERS
from zobench.training.batches import BACKWARD_PASSES

_TOY_STEPS = 4


def build_optimizer(
    method: Method,
    params: Iterable[torch.Tensor],
    hyperparameters: Mapping[str, Any],
    seed: int,
    rounding: str = "fused",
) -> Any:
    optimizer = method.load()(list(params), seed=seed, **hyperparameters)
    # Not an argument, so that a plugin with a constructor of its own need not know of it.
    optimizer.rounding = rounding
    return optimizer


def resolve_hyperparameters(method: Method, given: Mapping[str, Any]) -> dict[str, Any]:
    """``given`` with the method's defaults filled in, or a `UsageError` if it refuses them."""
    for name in given.keys() & {"seed", "rounding"}:
        key = "seeds" if name == "seed" else name
        raise UsageError(f"{name} is the same for all methods; set the suite key {key} instead.")
    if method.first_order:
        given = {name: value for name, value in given.items() if name != "eps"}
    try:
        defaults = build_optimizer(method, toy_weights(), given, 0).defaults
    except ZobenchError:
        raise
    except Exception as error:
        cause = describe(error, method.target.rpartition(":")[0])
        raise UsageError(f"{method.name} cannot be built with {dict(given)}: {cause}") from error
    # Only what the constructor takes back: it may keep other things among its defaults.
    named = inspect.signature(method.load()).parameters
    accepted = {*method.load().options, *named, *SHARED_HYPERPARAMETERS} - {"seed", "rounding"}
    known = {name: value for name, value in defaults.items() if name in accepted}
    return json.loads(json.dumps({**known, **given}, default=str))


def take_toy_steps(
    method: Method, hyperparameters: Mapping[str, Any], rounding: str, weights: list[torch.Tensor]
) -> list[tuple[bool, list[int]]]:
    """Take a few steps on toy weights, which also compiles the method's kernels.

    Returns, for each step, whether it needed the anchor and its passes over minibatch and anchor.
    """
    optimizer = build_optimizer(method, weights, hyperparameters, 0, rounding)
    steps = []
    for _ in range(_TOY_STEPS):
        anchored, closures = optimizer.needs_anchor(), (_ToyLoss(), _ToyLoss())
        optimizer.step(closures[0], anchor=closures[1])
        steps.append((anchored, [closure.passes for closure in closures]))
    return steps


def toy_weights(
    device: torch.device | str = "cpu", dtype: torch.dtype = torch.float32, threaded: bool = False
) -> list[torch.Tensor]:
    """A matrix and a vector. ``threaded`` makes them large enough to start the kernels' threads."""
    shapes = [(256, 3 * CHUNK // 256 if threaded else 4), (4,)]
    return [torch.ones(shape, device=device, dtype=dtype, requires_grad=True) for shape in shapes]


class _ToyLoss:
    passes = 0

    def __call__(self) -> float:
        self.passes += 1
        return 1 + self.passes * 1e-6

    def backward(self) -> float:
        self.passes += BACKWARD_PASSES
        return self()

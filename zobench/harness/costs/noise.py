"""Whether a task's slopes are signal. It is measured once, before the runs and off their clock."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from zobench.errors import StepError, ZobenchError
from zobench.estimators.base import measure_slope_noise
from zobench.estimators.core.slope_noise import SlopeNoise
from zobench.harness.costs.task_costs import spread
from zobench.registry import Method
from zobench.training.optimizers import resolve_hyperparameters
from zobench.training.problem import Problem
from zobench.training.spec import Setup

_ROWS = 4  # more would average away noise and signal alike
_LEAST_EPS = 1e-6  # below it, somebody else's optimizer means Adam's


def probe_radii(setup: Setup, methods: Sequence[Method]) -> list[float]:
    found = set()
    for method in methods:
        given = setup.suite.hyperparameters(method.name, setup.task)
        with suppress(ZobenchError):
            eps = resolve_hyperparameters(method, given).get("eps")
            if isinstance(eps, float) and (eps >= _LEAST_EPS or "eps" in given):
                found.add(eps)
    return sorted(found)


def measure_noise(setup: Setup, problem: Problem, eps: float) -> SlopeNoise | None:
    count = min(_ROWS, setup.suite.micro_batch_size or _ROWS, problem.train_size)
    batch = problem.batch(spread(range(problem.train_size), count), count)
    try:
        return measure_slope_noise([*problem.parameters.values()], lambda: problem.loss(batch), eps)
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

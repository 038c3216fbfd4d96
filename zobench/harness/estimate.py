"""Rough running times, for the plan and for the time left."""

import functools
import json
from statistics import fmean

from zobench.harness.calibration import Calibration
from zobench.registry import Method
from zobench.training.batches import anchor_size
from zobench.training.optimizers import take_toy_steps, toy_weights
from zobench.training.run_spec import RunSpec

_STEP_OVERHEAD = 2e-4  # seconds of Python per step; it matters only for the quadratic


def estimate_seconds(spec: RunSpec, calibration: Calibration) -> float | None:
    """Training and evaluation, from the speed of one forward pass."""
    if (speed := calibration.speeds.get(spec.setup.task)) is None:
        return None
    info, suite, data = spec.info, spec.setup.suite, spec.setup.data
    batch, anchor = (suite.batch_size, anchor_size(suite, len(data.train))) if data else (1, 1)
    training = info.limit
    if info.budget == "forwards":
        training *= batch * speed.seconds_per_example + _STEP_OVERHEAD / 2
    elif info.budget == "steps" and info.limit:
        on_batch, on_anchor = _passes_per_step(spec.method, json.dumps(info.hyperparameters))
        examples = on_batch * batch + on_anchor * anchor
        training *= examples * speed.seconds_per_example + _STEP_OVERHEAD
    evaluated = len(data.dev) + len(data.test) * (info.role == "run") if data else 1
    evaluations = 1 + (suite.evaluations if info.limit else 0)
    return training + evaluations * evaluated * speed.seconds_per_example


@functools.lru_cache(maxsize=256)
def _passes_per_step(method: Method, hyperparameters: str) -> tuple[float, float]:
    try:
        steps = take_toy_steps(method, json.loads(hyperparameters), "fused", toy_weights())
    except Exception:  # the run itself will record what is wrong with the method
        return 2, 0
    return fmean(calls[0] for _, calls in steps), fmean(calls[1] for _, calls in steps)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"

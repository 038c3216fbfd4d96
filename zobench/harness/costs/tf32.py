"""What TF32 does to a task's slopes, which decides ``matmul = "auto"``."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from zobench.estimators.mezo import MeZO
from zobench.harness.costs.timer import spread
from zobench.kernels.matmul import true_float32, using_matmul
from zobench.training.problem import Problem

_MOST_ERROR = 0.15  # which adds 2% to the variance of a step
_ROWS, _SLOPES = 16, 12


@dataclass(frozen=True)
class Tf32Error:
    share: float
    """The root mean square of the slopes' errors, over that of the slopes."""

    @property
    def is_harmless(self) -> bool:
        return self.share <= _MOST_ERROR


def tf32_error(
    problem: Problem,
    eps: float,
    slopes: int = _SLOPES,
    rounding: Callable[[], AbstractContextManager] = lambda: using_matmul("tf32"),
) -> Tf32Error:
    """From MeZO's slopes with and without ``rounding``. The weights keep their bits."""
    count = min(_ROWS, problem.train_size)
    batch, losses = problem.batch(spread(range(problem.train_size), count), count), list[float]()

    def both() -> float:
        for precision in (rounding, true_float32):
            with precision():
                losses.append(float(problem.loss(batch)))
        return losses[-1]

    optimizer = MeZO(list(problem.parameters.values()), lr=0.0, eps=eps, rounding="exact")
    optimizer.knows_model, optimizer.checks_slopes = True, False
    for _ in range(slopes):
        optimizer.step(both)
    ahead, behind = np.reshape(losses, (slopes, 2, 2)).transpose(1, 2, 0)
    rounded, exact = ahead - behind
    return Tf32Error(float(np.linalg.norm(rounded - exact) / (np.linalg.norm(exact) + 1e-30)))

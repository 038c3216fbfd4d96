"""How far a run's weights have moved, judged from a sample of them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch

from zobench.tensor_files import checksum

_PER_TENSOR = 1024
_STORED = 256
_PROBE = 0.01  # an ample probe; one that is undone leaves the rounding errors of its own size
_SAME_PATH = 0.05  # of the distance from the start


@dataclass(frozen=True)
class WeightSample:
    """Small enough to store often, and enough to know the weights again."""

    checksum: str
    """Of about a thousand weights of every tensor."""
    values: list[float]
    """A few of those."""


class Movement:
    """Keeps an even sample of every tensor as it was at the start."""

    def __init__(self, parameters: Iterable[torch.Tensor]) -> None:
        self._parameters = [parameter for parameter in parameters if parameter.numel()]
        self._start = self._weights()

    def is_only_rounding(self, steps: int) -> bool:
        """Whether no weight is further from its start than undoing probes would leave it."""
        wide = self._parameters[0].dtype == torch.float64
        noise = 4 * torch.finfo(torch.float64 if wide else torch.float32).eps * math.sqrt(steps)
        distance = (self._weights() - self._start).abs()
        return bool((distance <= noise * (self._start.abs() + _PROBE)).all())

    def sample(self) -> WeightSample:
        weights = self._weights()
        return WeightSample(checksum([weights]), _few(weights).tolist())

    def is_near(self, other: WeightSample, steps: int) -> bool:
        """Whether rounding alone, over so many steps, can explain the distance to ``other``."""
        now, then = _few(self._weights()), torch.tensor(other.values, dtype=torch.float64)
        if now.shape != then.shape:
            return False
        eps = max(torch.finfo(parameter.dtype).eps for parameter in self._parameters)
        rounding = eps * math.sqrt(steps) * (then.abs() + _PROBE).norm()
        return bool(
            (now - then).norm() <= _SAME_PATH * (then - _few(self._start)).norm() + rounding
        )

    def _weights(self) -> torch.Tensor:
        flat = [parameter.detach().reshape(-1) for parameter in self._parameters]
        # An odd stride, or it would keep to a few columns.
        return torch.cat([x[:: len(x) // _PER_TENSOR | 1].cpu().double() for x in flat])


def _few(weights: torch.Tensor) -> torch.Tensor:
    return weights[:: math.ceil(len(weights) / _STORED)]

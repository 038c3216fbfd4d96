"""Whether a run's weights have moved at all."""

import math
from collections.abc import Iterable

import torch

_PER_TENSOR = 1024
_PROBE = 0.01  # an ample probe; one that is undone leaves the rounding errors of its own size


class Movement:
    """Keeps an even sample of every tensor as it was at the start."""

    def __init__(self, parameters: Iterable[torch.Tensor]) -> None:
        self._parameters = [parameter for parameter in parameters if parameter.numel()]
        self._start = self._sample()

    def is_only_rounding(self, steps: int) -> bool:
        """Whether no weight is further from its start than undoing probes would leave it."""
        wide = self._parameters[0].dtype == torch.float64
        noise = 4 * torch.finfo(torch.float64 if wide else torch.float32).eps * math.sqrt(steps)
        distance = (self._sample() - self._start).abs()
        return bool((distance <= noise * (self._start.abs() + _PROBE)).all())

    def _sample(self) -> torch.Tensor:
        flat = [parameter.detach().reshape(-1) for parameter in self._parameters]
        # An odd stride, or it would keep to a few columns.
        return torch.cat([x[:: len(x) // _PER_TENSOR | 1].cpu().double() for x in flat])

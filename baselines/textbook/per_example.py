"""What the methods with a probe for each example share: one example at a time, in the weights."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .base import Textbook

Probes = dict[int, Tensor]
"""Tensor index -> examples by outputs by inputs."""
ExampleLosses = Callable[[], Tensor]


class PerExample(Textbook):
    """Its closure returns a loss for each example. Only linear layers are trained."""

    def __init__(self, params: Sequence[Tensor], *, model: nn.Module, **common: Any) -> None:
        super().__init__(params, **common)
        places = {id(x): i for i, x in enumerate(self.params)}
        linear = (m for m in model.modules() if isinstance(m, nn.Linear))
        self.layers = {places[id(m.weight)]: m for m in linear if id(m.weight) in places}

    def losses_under(self, closure: ExampleLosses, probes: Probes, size: float) -> Tensor:
        """Probe n is written into the weights for example n, or n − B for a second copy."""
        losses = []
        for n in range(len(next(iter(probes.values())))):
            before = {i: self.params[i].clone() for i in probes}
            for i, probe in probes.items():
                self.params[i].add_(probe[n], alpha=size)
            each = closure()
            losses.append(each[n % len(each)])
            for i, values in before.items():
                self.params[i].copy_(values)
        return torch.stack(losses)

    def descend_along(self, probes: Probes, gains: Tensor) -> None:
        for i, probe in probes.items():
            step = torch.einsum("n,noi->oi", gains, probe) + self.weight_decay * self.params[i]
            self.params[i].sub_(self.lr * step)

"""WIZO: each example's probe of a linear layer lies along its whitened mean input."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .per_example import PerExample


class WIZO(PerExample):
    """For inputs of examples by tokens by features, in which every token is scored."""

    def __init__(
        self, params: Sequence[Tensor], *, ridge: float = 0.5, depth: float = 1.0, **common: Any
    ) -> None:
        super().__init__(params, **common)
        self.ridge, self.depth = ridge, depth
        self.slopes: list[float] = []

    def advance(self, closure: Any, anchor: Any) -> None:
        seen: dict[nn.Module, tuple[Tensor, float]] = {}

        def note(layer: nn.Module, inputs: tuple[Tensor], outputs: Tensor) -> None:
            seen[layer] = inputs[0].mean(1), float(outputs.square().mean(2).sqrt().mean())

        hooks = [layer.register_forward_hook(note) for layer in self.layers.values()]
        here = closure()
        for hook in hooks:
            hook.remove()

        count, probes = len(here), {}
        median = sorted(size for _, size in seen.values())[len(seen) // 2]
        for i, layer in self.layers.items():
            m, size = seen[layer]
            k = m @ m.T
            v = torch.linalg.solve(k + self.ridge * k.diag().mean() * torch.eye(count).to(k), m)
            v = v / v.norm(dim=1, keepdim=True)
            u = self.draw(i, 1, (count, layer.out_features))
            share = (list(seen).index(layer) + 1) / len(seen)
            probes[i] = share**self.depth * max(size, median) * u[:, :, None] * v[:, None, :]

        radius = self.eps / (self._mean_square() ** 0.5 if self.slopes else 30)
        slopes = (self.losses_under(closure, probes, radius) - here) / radius
        self.slopes += slopes.tolist()
        self.descend_along(probes, slopes / (count * self._mean_square()))

    def _mean_square(self) -> float:
        return sum(slope**2 for slope in self.slopes) / len(self.slopes)

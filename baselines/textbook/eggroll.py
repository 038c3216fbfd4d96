"""EGGROLL: mirrored evolution strategies, with a low-rank member for each example."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .per_example import PerExample


class EGGROLL(PerExample):
    def __init__(
        self, params: Sequence[Tensor], *, rank: int = 1, members: int = 1, **common: Any
    ) -> None:
        super().__init__(params, **common)
        self.rank, self.members = rank, members

    def advance(self, closure: Any, anchor: Any) -> None:
        count, probes = self.members * len(closure()), {}
        for i, layer in self.layers.items():
            a = self.draw(i, 1, (count, self.rank, layer.out_features))
            b = self.draw(i, 2, (count, self.rank, layer.in_features))
            probes[i] = a.mT @ b / self.rank**0.5
        ahead, behind = (self.losses_under(closure, probes, e) for e in (self.eps, -self.eps))
        self.descend_along(probes, (ahead - behind) / (2 * self.eps) / count)

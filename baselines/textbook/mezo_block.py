"""Block MeZO: MeZO along one layer a step, in an order that each cycle shuffles."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .base import Closure, Textbook

ORDER = 5000


class BlockMeZO(Textbook):
    def __init__(
        self, params: Sequence[Tensor], *, layers: Sequence[int] = (), **common: Any
    ) -> None:
        """``layers`` has the number of each tensor's layer. By default each is its own."""
        super().__init__(params, **common)
        self.layers = layers or range(len(self.params))

    def advance(self, closure: Closure, anchor: Closure) -> None:
        count = max(self.layers) + 1
        order = self.noise(self.t // count, ORDER, 0, (count,)).argsort()
        layer = int(order[self.t % count])

        def z(i: int) -> Tensor:
            return self.draw(i) * (self.layers[i] == layer)

        self.descend(z, self.slope(closure, z))

"""AGZO: MeZO along z = RAᵀ, where A spans the leading directions of a linear layer's inputs."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from .base import CORE, LEFT_FACTOR, Closure, Textbook, orthonormal_columns


class AGZO(Textbook):
    def __init__(
        self,
        params: Sequence[Tensor],
        *,
        rank: int = 1,
        model: nn.Module | None = None,
        **common: Any,
    ) -> None:
        super().__init__(params, **common)
        self.rank = rank
        self.linear = [m for m in (model.modules() if model else ()) if isinstance(m, nn.Linear)]

    def advance(self, closure: Closure, anchor: Closure) -> None:
        bases: dict[int, Tensor] = {}

        def find_basis(layer: nn.Module, inputs: tuple[Tensor]) -> None:
            h = inputs[0].flatten(0, -2).T
            y = h @ self.noise(self.t, CORE, 0, (h.shape[1], self.rank)).to(h)
            for _ in range(3):
                y = h @ (h.T @ orthonormal_columns(y))
            bases[id(layer.weight)] = orthonormal_columns(y)

        hooks = [layer.register_forward_pre_hook(find_basis) for layer in self.linear]
        closure()
        for hook in hooks:
            hook.remove()

        def z(i: int) -> Tensor:
            if (a := bases.get(id(self.params[i]))) is None:
                return self.draw(i)
            return self.draw(i, LEFT_FACTOR, (len(self.params[i]), self.rank)) @ a.T

        self.descend(z, self.slope(closure, z))

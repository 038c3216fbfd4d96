from zobench.estimators.base import Closure
from zobench.estimators.lozo import LOZO
from zobench.estimators.validation import GROUP_FRACTION, Choice
from zobench.kernels.expr import average


class LOZOMomentum(LOZO):
    """LOZO with momentum on the left factor: N ← β·N + (1−β)·p·U, then W ← W − η·N·Vᵀ.

    N starts as p·U, and is projected onto each new V. Other tensors keep dense momentum. Two
    forward passes; the state is V and N. From the same paper as `LOZO`.

    Args:
        rank, interval: As for `LOZO`.
        beta: The momentum's decay β.
    """

    options = {**LOZO.options, "beta": 0.9}
    rules = {**LOZO.rules, "beta": GROUP_FRACTION}
    search_space = {**LOZO.search_space, "beta": Choice(0.7, 0.9)}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        right, u = self.basis(), self.coordinates()
        n = self.buffer("factor_momentum", precision="full", shape=self.left_shape)
        estimate = self.slope(closure, self.lift(u, right)) * u
        if self.steps > 0:
            estimate = average(self.carried(n, right), estimate, self.values_of("beta"))
        self.assign({n: estimate})
        self.descend(self.lift(n, right, slot="update"))

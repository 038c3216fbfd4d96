from zobench.estimators.base import Closure
from zobench.estimators.conmezo import CONE_OPTIONS, CONE_RULES, ConMeZO, on_cone, warmed_up
from zobench.estimators.lozo import LOZO


class ConeLOZO(LOZO):
    """Experimental: LOZO whose left factors are drawn from a cone around their own momentum N.

    All left factors and the other tensors' dense noise form one vector of d′ entries:

        Z = √d′·cosθ·N/‖N‖ + sinθ·U,  W ← W − η·p·Z·Vᵀ,  N ← β_t·N + (1−β_t)·p·Z

    N starts at zero and is projected onto each new V. Two forward passes; the state is V and N,
    as small as LOZO-M's. A combination that the ConMeZO paper proposes but does not try.

    Args:
        rank, interval: As for `LOZO`.
        theta, beta, warmup_steps: As for `ConMeZO`.
    """

    experimental = True
    options = {**LOZO.options, **CONE_OPTIONS}
    rules = {**LOZO.rules, **CONE_RULES}
    search_space = {**ConMeZO.search_space, **LOZO.search_space}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        right = self.basis()
        n = self.buffer("factor_momentum", precision="full", shape=self.left_shape)
        axis, norm = self.carried(n, right), self.scalars.get("norm", 0.0)
        if axis is not n:
            norm = n.space.sweep({}, [axis.square()])[0] ** 0.5
        elif self.steps:
            norm = self._remeasured(norm, n)
        z = on_cone(axis, norm, self.coordinates(), self.hyper["theta"], n.space.size)
        direction = self.lift(z, right)
        slope = self.slope(closure, direction)
        self.descend(slope * direction)

        beta = warmed_up(self.hyper["beta"], self.steps, self.hyper["warmup_steps"])
        averaged = beta * axis + (1 - beta) * slope * z
        (squared,) = self.assign({n: averaged}, [averaged.square()])
        self.scalars["norm"] = squared**0.5

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.zo_adamm import ADAM_EPSILON, ZOAdaMM
from zobench.kernels.expr import average


class RAdaZO(ZOEstimator):
    """Like Adam on MeZO's estimate g, but the second moment is that of the momentum:

        m ← β₁·m + (1−β₁)·g,  v ← β₂·v + (1−β₂)·m²,  x ← x − η·m / (√v + 1e-8)

    There is no bias correction. Two forward passes. The state is m, and v in float32 or wider.

    Shu et al., ICML 2025.

    The authors' code probes one tensor at a time. This may be little more than ZO-AdaMM at a higher
    rate.

    Args:
        betas: The decays β₁ and β₂.
    """

    options = {"betas": (0.9, 0.999)}
    rules = {"betas": ZOAdaMM.rules["betas"]}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        z, m, v = self.noise(), self.buffer("momentum"), self.buffer("variance", precision="full")
        first, second = zip(*self.values_of("betas"), strict=True)
        momentum = average(m, self.slope(closure, z) * z, first)
        variance = average(v, momentum.square(), second)
        self.descend(momentum / (variance.sqrt() + ADAM_EPSILON), {m: momentum, v: variance})

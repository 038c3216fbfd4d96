from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.validation import FRACTION, Around, Choice


class HiZOO(ZOEstimator):
    """MeZO preconditioned by a diagonal curvature estimate h, which starts at 1.

        L± = L(x ± ε·z/√h),  L₀ = L(x)
        h ← (1−α)·h + α·|L₊ + L₋ − 2L₀|/(2ε²)·h·z²
        x ← x − η·(L₊ − L₋)/(2ε)·z/√h, with the new h

    Three forward passes; the state is h, in float32 or wider because it moves so little.

    Zhao et al., "Second-Order Fine-Tuning without Pain for LLMs: A Hessian Informed Zeroth-Order
    Optimizer", ICLR 2025.

    The released code keeps h in the weights' dtype, where it cannot move, and spends a fourth pass
    on logging. Tables say when h hardly told weights apart.

    Args:
        alpha: How fast h follows its estimate. 0 is MeZO.
    """

    options = {"alpha": 1e-8}
    rules = {"alpha": FRACTION}
    search_space = {"lr": Around(10), "alpha": Choice(1e-10, 1e-8, 1e-6)}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        eps, alpha = self.hyper["eps"], self.hyper["alpha"]
        z, h = self.noise(), self.buffer("curvature", fill=1.0, precision="full")
        scaled = z / h.sqrt()
        here, ahead, behind = self.losses_along(closure, [None, scaled * eps, scaled * -eps])

        gain = alpha * abs(ahead + behind - 2 * here) / (2 * eps**2)
        # As an increment, because 1 − α is 1 in float32.
        updated = h + h * (gain * z.square() - alpha)
        self.descend((ahead - behind) / (2 * eps) * z / updated.sqrt(), store={h: updated})

    def diagnostics(self) -> dict[str, float]:
        """The range of h. While it is the same for all weights, it only changes the rate."""
        ranges = [entry["curvature"].aminmax() for entry in self.state.values() if entry]
        return {
            "h_min": min((float(low) for low, _ in ranges), default=1.0),
            "h_max": max((float(high) for _, high in ranges), default=1.0),
        }

from zobench.estimators.base import Closure, ZOEstimator


class SignMeZO(ZOEstimator):
    """MeZO with only the sign of the slope: x ← x − η·sign(p)·z. Two forward passes, no state.

    Zhang et al., "Revisiting Zeroth-Order Optimization for Memory-Efficient LLM Fine-Tuning: A
    Benchmark", ICML 2024.

    As in copies of its trainer, the sign is of the slope, not of each coordinate.
    """

    def advance(self, closure: Closure, anchor: Closure) -> None:
        z = self.noise()
        slope = self.slope(closure, z)
        self.descend(z * ((slope > 0) - (slope < 0)))

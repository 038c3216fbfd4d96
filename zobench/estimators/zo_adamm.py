from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.validation import FRACTION, Rule, one_of
from zobench.kernels.expr import average, maximum, per_group

ADAM_EPSILON = 1e-8


def _is_two_fractions(betas: object) -> bool:
    return isinstance(betas, tuple | list) and len(betas) == 2 and all(map(FRACTION.holds, betas))


class ZOAdaMM(ZOEstimator):
    """Adam on MeZO's estimate g = p·z. At step k, counted from 1:

        m ← β₁·m + (1−β₁)·g,  v ← β₂·v + (1−β₂)·g²
        x ← x − η·[m/(1−β₁ᵏ)] / (√(v/(1−β₂ᵏ)) + 1e-8)

    Two forward passes. The state is m, and v in float32 or wider since g² overflows float16.

    Chen et al., "ZO-AdaMM: Zeroth-Order Adaptive Momentum Method for Black-Box Optimization",
    NeurIPS 2019, in the form of Zhang et al., "Revisiting Zeroth-Order Optimization for
    Memory-Efficient LLM Fine-Tuning: A Benchmark", ICML 2024.

    That form is the one that the ConMeZO paper quotes. The original is AMSGrad with one-sided
    differences.

    Args:
        betas: The decays β₁ and β₂.
        amsgrad: Divide by the running maximum of v, which is a third buffer.
    """

    options = {"betas": (0.9, 0.999), "amsgrad": False}
    rules = {
        "betas": Rule(
            "two numbers, each at least 0 and below 1", _is_two_fractions, per_group=True
        ),
        "amsgrad": one_of(False, True),
    }

    def advance(self, closure: Closure, anchor: Closure) -> None:
        z, m, v = self.noise(), self.buffer("momentum"), self.buffer("variance", precision="full")
        g = self.slope(closure, z) * z
        first, second = zip(*self.values_of("betas"), strict=True)
        store = {m: average(m, g, first), v: average(v, g.square(), second)}
        variance = store[v]
        if self.hyper["amsgrad"]:
            peak = self.buffer("peak_variance", precision="full")
            variance = store[peak] = maximum(peak, variance)
        first_gain, second_gain = (
            per_group([1 / (1 - beta ** (self.steps + 1)) for beta in betas])
            for betas in (first, second)
        )
        scale = (variance * second_gain).sqrt() + ADAM_EPSILON
        self.descend(store[m] * first_gain / scale, store)

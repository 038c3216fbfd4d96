from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.validation import GROUP_FRACTION, Around, Choice
from zobench.kernels.expr import average


class MeZOMomentum(ZOEstimator):
    """MeZO with averaged momentum: m ← β·m + (1−β)·p·z, then x ← x − η·m, from m = 0.

    Averaging keeps η comparable with MeZO's. Two forward passes; the state is m.

    A baseline in Behric et al., "ConMeZO", AISTATS 2026.

    Its authors released no code for it, and ZO-LLM's sums where this averages.

    Args:
        beta: The momentum's decay β.
    """

    options = {"beta": 0.9}
    rules = {"beta": GROUP_FRACTION}
    search_space = {"lr": Around(10), "beta": Choice(0.9, 0.95, 0.99)}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        z, m = self.noise(), self.buffer("momentum")
        averaged = average(m, self.slope(closure, z) * z, self.values_of("beta"))
        self.descend(averaged, store={m: averaged})

import statistics

from zobench.estimators.base import Closure, OneSidedEstimator
from zobench.estimators.validation import Around, Choice, whole
from zobench.kernels.expr import combine, where
from zobench.migrations import Conditions


class FZOO(OneSidedEstimator):
    """One-sided probes along K vectors uᵢ of ±1, with the step normalised by their spread:

        ℓᵢ = L(x + ε·uᵢ),  x ← x − η·Σ(ℓᵢ − L(x))·uᵢ / (K·std(ℓ))

    K + 1 forward passes and no state.

    Dang et al., "FZOO: Fast Zeroth-Order Optimizer for Fine-Tuning Large Language Models towards
    Adam-Scale Speed", arXiv:2506.09034.

    This follows the authors' trainer, which runs the probes in turn where the paper batches them. A
    summary of the paper also divides by ε and uses the sample deviation. The default rate is theirs
    for OPT-13B.

    Args:
        queries: The number of directions K.
    """

    options = {"lr": 5e-5, "eps": 1e-4, "queries": 8}
    rules = {"queries": whole(2)}
    search_space = {"lr": Around(10), "queries": Choice(4, 8)}

    @classmethod
    def algorithm_version_under(cls, conditions: Conditions) -> int:
        return 2 if conditions.half_precision and conditions.rounding == "released" else 1

    def advance(self, closure: Closure, anchor: Closure) -> None:
        count = self.hyper["queries"]
        signs = [where(self.noise(k) < 0, -1.0, 1.0) for k in range(count)]
        here, *losses = self.losses_along(closure, [None, *(u * self.hyper["eps"] for u in signs)])
        spread = statistics.pstdev(losses)
        gains = [(loss - here) / (count * spread) if spread else 0.0 for loss in losses]
        self.descend(combine(gains, signs))

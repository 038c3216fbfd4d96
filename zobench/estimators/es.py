import statistics

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.validation import Around, Choice, whole
from zobench.kernels.expr import combine


class ES(ZOEstimator):
    """Evolution strategies: N Gaussian probes uᵢ on one batch, weighted by standardised losses.

        ℓᵢ = L(x + ε·uᵢ),  sᵢ = (ℓᵢ − mean ℓ) / (std ℓ + 1e-8),  x ← x − η·Σsᵢ·uᵢ / N

    N forward passes and no state. The step does not depend on the scale of the loss.

    Qiu et al., "Evolution Strategies at Scale: LLM Fine-Tuning Beyond Reinforcement Learning",
    arXiv:2509.24372.

    The authors' code gives tensors of one shape the same noise, and ours is independent.

    Args:
        population: The number of probes N.
    """

    options = {"lr": 5e-4, "population": 30}
    rules = {"population": whole(2)}
    search_space = {"lr": Around(10), "population": Choice(10, 30)}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        members = [self.noise(k) for k in range(self.hyper["population"])]
        losses = self.losses_along(closure, [u * self.hyper["eps"] for u in members])
        mean, spread = statistics.fmean(losses), statistics.pstdev(losses) + 1e-8
        self.descend(combine([(loss - mean) / spread / len(losses) for loss in losses], members))

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.validation import FRACTION, Around, Choice
from zobench.kernels.expr import by_shape, per_tensor
from zobench.kernels.space import Vector


class SparseMeZO(ZOEstimator):
    """MeZO on the small weights only: z is zero wherever |x| exceeds its matrix's threshold.

    Thresholds are set once, from the starting weights; the mask follows the weights. Other tensors
    get dense noise. Two forward passes. The state is the mask, one byte a weight, because the
    probe itself moves weights across the threshold.

    Liu et al., "Sparse MeZO: Less Parameters for Better Performance in Zeroth-Order LLM
    Fine-Tuning", arXiv:2402.15751.

    This follows the abstract and two summaries. Not confirmed: that thresholds stay fixed, and the
    treatment of vectors and embeddings. The authors build the mask inside the forward pass.

    Args:
        sparsity: The share of each matrix that starts above its threshold.
    """

    options = {"sparsity": 0.75}
    rules = {"sparsity": FRACTION}
    search_space = {"lr": Around(10), "sparsity": Choice(0.5, 0.75)}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        mask = self.buffer("mask", precision="flag", cover="matrices")
        self.assign({mask: abs(self.weights) <= per_tensor(self._thresholds())})
        z = self.noise()
        z = by_shape(mask * z, z)
        self.descend(self.slope(closure, z) * z)

    def _thresholds(self) -> Vector:
        thresholds = self.buffer("threshold", -1.0, "full", "matrices", shape=lambda *_: (1, 1))
        if self.due():
            for threshold, matrix in zip(thresholds.held, self.matrices, strict=True):
                kept = max(1, round((1 - self.hyper["sparsity"]) * matrix.numel()))
                # Not kthvalue, which uses one of a GPU's multiprocessors.
                smallest = matrix.abs().flatten().topk(kept, largest=False, sorted=False)
                # A hair above, or a probe's rounding could push the weight that sets it outside.
                found = smallest.values.max() * (1 + 1e-6)
                threshold.copy_(threshold.where(threshold >= 0, found))
        return thresholds

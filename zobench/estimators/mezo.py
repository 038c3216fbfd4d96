from zobench.estimators.base import Closure, ZOEstimator


class MeZO(ZOEstimator):
    """Descent along Gaussian noise z, by the two-point slope p: x ← x − η·p·z.

    Two forward passes and no state.

    Malladi et al., "Fine-Tuning Language Models with Just Forward Passes", NeurIPS 2023.

    Its RoBERTa trainer decays every tensor. We exempt biases and norms, as its OPT trainer does.
    """

    def advance(self, closure: Closure, anchor: Closure) -> None:
        z = self.noise()
        self.descend(self.slope(closure, z) * z)

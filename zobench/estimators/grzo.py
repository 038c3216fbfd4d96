from zobench.estimators.base import Closure, ZOEstimator


class GRZO(ZOEstimator):
    """One dense probe with other signs for each example, and a step that is relative to the batch.

    Example i probes each linear layer along zᵢ = U ⊙ rᵢsᵢᵀ, with a shared Gaussian U and random
    signs rᵢ and sᵢ. With B examples:

        δᵢ = ℓᵢ(W + ε·zᵢ) − ℓᵢ(W − ε·zᵢ),  W ← W − η·Σδᵢ·zᵢ / (2ε·B·(std δ + 1e-8))

    Two forward passes, in which each trained layer takes a second product, and no state. Only the
    matrices of linear layers are trained.

    Tan et al., "GRZO: Group-Relative Zeroth-Order Optimization for Large Language Model
    Fine-Tuning", arXiv:2606.02857, at second hand.

    Its code also probes norms and embeddings. The default rate is our guess.
    """

    options = {"lr": 1e-7}
    per_example = needs_linear_layers = True

    def advance(self, closure: Closure, anchor: Closure) -> None:
        eps = self.hyper["eps"]
        probe = self.example_probe(
            lambda layer: (layer.signs(layer.outputs), layer.signs(layer.inputs)),
            shared=self.noise(),
        )
        change = self.losses_at(closure, probe * eps) - self.losses_at(closure, probe * -eps)
        # One example has no spread, and counts by its sign.
        spread = change.std(correction=0) if len(change) > 1 else change.abs()
        self.descend_along(probe, change / (2 * eps * len(change) * (spread + 1e-8)))

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.validation import whole


class EGGROLL(ZOEstimator):
    """Evolution strategies with a low-rank member of the population for each example.

    Member i probes each linear layer along Eᵢ = AᵢᵀBᵢ/√r, with Gaussian factors of rank r. It is
    mirrored on its example, which gives a slope pᵢ. With N members, W ← W − η·Σpᵢ·Eᵢ / N.

    Two forward passes for each member of an example, and no state. Only the matrices of linear
    layers are trained.

    Sarkar et al., "Evolution Strategies at the Hyperscale", arXiv:2511.16652, at second hand.

    The step is along the plain slopes, without ranks. The default rate is MeZO's.

    Args:
        rank: r.
        members: How many each example gets. They share a pass.
    """

    options = {"rank": 1, "members": 1}
    rules = {"rank": whole(1), "members": whole(1)}
    per_example = needs_linear_layers = True

    def advance(self, closure: Closure, anchor: Closure) -> None:
        rank, eps = self.hyper["rank"], self.hyper["eps"]
        probe = self.example_probe(
            lambda layer: (layer.noise(rank, layer.outputs), layer.noise(rank, layer.inputs)),
            copies=self.hyper["members"],
        )
        probe *= rank**-0.5
        change = self.losses_at(closure, probe * eps) - self.losses_at(closure, probe * -eps)
        self.descend_along(probe, change / (2 * eps * change.numel()))

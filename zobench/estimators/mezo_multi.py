from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.validation import Around, Choice, whole
from zobench.kernels.expr import combine


class MultiQueryMeZO(ZOEstimator):
    """MeZO averaged over K directions on one batch: x ← x − η·Σpᵢ·zᵢ/K.

    2K forward passes and no state. From the same paper as `MeZO`.

    It is not confirmed in the authors' code, and four queries is our choice.

    Args:
        queries: The number of directions K.
    """

    options = {"queries": 4}
    rules = {"queries": whole(1)}
    search_space = {"lr": Around(10), "queries": Choice(2, 4)}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        directions = [self.noise(k) for k in range(self.hyper["queries"])]
        eps = self.hyper["eps"]
        losses = self.losses_along(closure, [z * side for z in directions for side in (eps, -eps)])
        pairs = zip(losses[::2], losses[1::2], strict=True)
        gains = [(ahead - behind) / (2 * eps) / len(directions) for ahead, behind in pairs]
        self.descend(combine(gains, directions))

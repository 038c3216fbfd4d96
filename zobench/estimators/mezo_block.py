import functools

from zobench.estimators.base import Closure, ZOEstimator
from zobench.kernels.noise import noise_key, normal

_ORDER_STREAM = 5000


class BlockMeZO(ZOEstimator):
    """MeZO along one layer a step, through the layers in an order that each cycle shuffles.

    Two forward passes and no state. Without weight decay, its passes visit only that layer.

    After the description of MeZO-BCD, arXiv:2501.19099.

    We had no code to follow. Each embedding table counts as a layer.
    """

    def advance(self, closure: Closure, anchor: Closure) -> None:
        layers = self.layers
        cycle, turn = divmod(self.steps, len(layers))
        z = self.noise() * self.only(layers[_order(self.seed, cycle, len(layers))[turn]])
        self.descend(self.slope(closure, z) * z)


@functools.lru_cache(maxsize=8)
def _order(seed: int, cycle: int, count: int) -> list[int]:
    return normal(noise_key(seed, cycle, _ORDER_STREAM), 0, 0, count).argsort().tolist()

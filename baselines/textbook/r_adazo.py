"""R-AdaZO: Adam without bias correction, whose second moment is that of the momentum."""

from .base import Closure, widen
from .zo_adamm import ZOAdaMM


class RAdaZO(ZOAdaMM):
    def advance(self, closure: Closure, anchor: Closure) -> None:
        p = self.slope(closure, self.draw)
        beta1, beta2 = self.betas
        self.decay(self.lr)
        for i, x in enumerate(self.params):
            m = self.m[i].mul_(beta1).add_(p * widen(self.draw(i)), alpha=1 - beta1)
            v = self.v[i].mul_(beta2).addcmul_(m, m, value=1 - beta2)
            x.addcdiv_(m, v.sqrt() + 1e-8, value=-self.lr)

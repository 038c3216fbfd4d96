"""GRZO: a shared Gaussian probe with each example's own signs, weighted relative to the batch."""

from typing import Any

from .per_example import PerExample


class GRZO(PerExample):
    def advance(self, closure: Any, anchor: Any) -> None:
        count, probes = len(closure()), {}
        for i, layer in self.layers.items():
            r = self.draw(i, 1, (count, layer.out_features)).sign()
            s = self.draw(i, 2, (count, layer.in_features)).sign()
            probes[i] = self.draw(i) * r[:, :, None] * s[:, None, :]
        ahead, behind = (self.losses_under(closure, probes, e) for e in (self.eps, -self.eps))
        delta = ahead - behind
        spread = (delta - delta.mean()).square().mean().sqrt()
        self.descend_along(probes, delta / (spread + 1e-8) / (2 * self.eps * count))

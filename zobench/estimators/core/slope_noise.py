"""Whether slopes are signal or noise, found without gradients.

Along one direction, the true slope is the same at any small radius, and its rounding is not. So the
difference between radii measures the noise, whatever made it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch

from zobench.errors import NonFiniteLossError
from zobench.estimators.validation import MOST_SLOPE_NOISE

LossAlong = Callable[[int, float], float]
"""The loss at this distance along the direction with this number."""

_RADII = (1.0, 0.9, 0.5)
_MOST_DIRECTIONS = 24
# After so many directions, the shares that are clearly signal, and clearly noise.
_CLEAR = {2: (0.02, math.inf), 6: (0.08, 0.8), 12: (0.12, 0.5)}


@dataclass(frozen=True)
class SlopeNoise:
    eps: float
    share: float
    """Of the slopes' mean square. At a half, training takes about twice as long."""
    is_random: bool = False
    """The same weights gave two different losses."""
    better_eps: float | None = None
    widens: bool = False
    """``share`` is that of passes in float32, since the model's own precision gave noise."""

    @property
    def warning(self) -> str:
        if not self.share > MOST_SLOPE_NOISE:
            return ""
        fix = "Use float32, without autocast, TF32 or quantised activations"
        if self.is_random:
            fix = (
                "The same weights give different losses, which no eps can mend. Draw the batch "
                "and whatever else is random outside the closure"
            )
        elif self.better_eps:
            fix = f"eps={self.better_eps:.3g} would do. Or u{fix[1:]}"
        return f"At eps={self.eps:.3g}, {self.share:.0%} of each slope is noise. {fix}."

    def share_at(self, eps: float) -> float:
        """An estimate: rounding is the same at any radius, while the signal grows with it."""
        noise = min(self.share, 0.99) * (self.eps / eps) ** 2
        return self.share if eps == self.eps else noise / (noise + 1 - min(self.share, 0.99))


def slope_noise(loss_along: LossAlong, eps: float, advises: bool = True) -> SlopeNoise:
    """With ``advises`` it looks for a better eps, which takes most of its passes."""
    share, size = _share(loss_along, eps)
    if share <= MOST_SLOPE_NOISE:
        return SlopeNoise(eps, share)
    # Curvature also sets radii apart. Unlike rounding, it matters less at a smaller one.
    if (closer := _share(loss_along, eps / 10)[0]) <= MOST_SLOPE_NOISE / 3:
        return SlopeNoise(eps, closer)
    again = [loss_along(0, eps) for _ in range(3)]  # with no pass between them
    if max(again) - min(again) > 0.2 * eps * size:
        return SlopeNoise(eps, share, is_random=True)
    try:
        others = (10 * eps, 100 * eps, eps / 100, eps / 1000)  # the last, for tiny weights
        better = (e for e in others if advises and _share(loss_along, e)[0] <= MOST_SLOPE_NOISE)
        return SlopeNoise(eps, share, better_eps=next(better, None))
    except NonFiniteLossError:
        return SlopeNoise(eps, share)


def _share(loss_along: LossAlong, eps: float) -> tuple[float, float]:
    """With the slopes' root mean square."""
    slopes = []
    for number in range(_MOST_DIRECTIONS):
        radii = [eps * share for share in _RADII]
        slopes.append([(loss_along(number, r) - loss_along(number, -r)) / (2 * r) for r in radii])
        total = fmean(row[0] ** 2 for row in slopes)
        near, far = (fmean((row[0] - row[at]) ** 2 for row in slopes) for at in (1, 2))
        if not total:  # no probe has changed the loss
            total, near, far = 1e-30, 1.0, 1.0
        # A deep model rounds afresh at each radius, with some variance a. Single values that
        # cross a step add up along the way, to some variance b. Then near is 2.23a + 0.11b, and
        # far is 5a + b, which bounds the noise a + b on both sides.
        least, most = near / 2.23 / total, far / total
        clean, noisy = _CLEAR.get(len(slopes), (0.0, math.inf))
        if is_clear := most < clean or least > noisy:
            break
    share = min(1.26 * most - 5.3 * least, most) if far > 4 * near and not is_clear else least
    return min(share, 1.0), math.sqrt(total)


@contextmanager
def noting_half_precision() -> Iterator[set[bool]]:
    """The set gets True if a module runs in half precision or on quantised weights meanwhile."""
    coarse = set[bool]()

    def note(module: Any, inputs: Any, output: Any) -> None:
        if not torch.compiler.is_compiling():
            weight = getattr(module, "weight", None)
            tensors = [each for each in (weight, output) if isinstance(each, torch.Tensor)]
            coarse.add(any(each.itemsize <= 2 or hasattr(each, "qdata") for each in tensors))

    with torch.nn.modules.module.register_module_forward_hook(note):
        yield coarse

import torch
from torch import Tensor

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.core.example_probes import Layer
from zobench.estimators.validation import POSITIVE, RATE, Around, Choice
from zobench.kernels.stacks import in_stacks

_FIRST_SLOPE = 30.0  # a guess, which only sizes the first probe


class WIZO(ZOEstimator):
    """Whitened-input zeroth order: each example is probed along its own inputs to each layer.

    A pass at the weights gives each example's loss ℓᵢ and, for each linear layer, a summary mᵢ of
    its inputs: the average of their mean and their mean at the scored tokens. With K = MMᵀ, the
    rows vᵢ of (K + ridge·mean(diag K)·I)⁻¹M, scaled to length 1, each see their own example and
    little of the others. Layer l of L is probed along Pᵢ = (l/L)^depth·a·uᵢvᵢᵀ, where uᵢ is
    Gaussian and a is the size of the layer's outputs, or the median layer's if that is more.

    A second pass gives the slopes sᵢ. With S the mean of s² over all steps so far, and B examples:

        W ← W − η·Σsᵢ·Pᵢ / (B·S)

    So each example's own probe lowers its loss by about η/B, and η means the same on any
    model. Likewise ε is how far a probe typically moves that loss. Two
    forward passes and no state. Only the matrices of linear layers are trained.

    This method is zobench's own. It combines a probe for each example (Wen et al., "Flipout",
    arXiv:1803.04386; EGGROLL; GRZO), probes along a layer's inputs (AGZO), and decorrelated inputs
    for node perturbation (Dalm et al., arXiv:2310.00965).

    Args:
        ridge: The less it is, the more of what the examples share is taken out of the probes.
        depth: How much more the later layers are probed. 0 treats all alike.
    """

    options = {"lr": 0.25, "eps": 0.03, "ridge": 0.5, "depth": 1.0}
    rules = {"ridge": POSITIVE, "depth": RATE}
    search_space = {"lr": Around(10), "ridge": Choice(0.1, 0.5, 2.0)}
    per_example = needs_linear_layers = True

    def probe_radius(self) -> None:
        """Its probes are sized to move the loss, and so stand out from rounding."""

    def advance(self, closure: Closure, anchor: Closure) -> None:
        here, summaries = self.input_summaries(closure)
        rights = whitened(
            {n: (s.mean, s.scored) for n, s in summaries.items()}, self.hyper["ridge"]
        )
        sizes = layer_sizes({n: s.output_size for n, s in summaries.items()}, self.hyper["depth"])
        del summaries

        def draw(layer: Layer) -> tuple[Tensor, Tensor] | None:
            if layer.name not in rights:
                return None
            return layer.noise(1, layer.outputs).mul_(sizes[layer.name]), rights[layer.name]

        total, count = self.scalars.get("squared_slopes", 0.0), self.scalars.get("slopes", 0)
        radius = self.hyper["eps"] / ((total / count) ** 0.5 if total else _FIRST_SLOPE)
        probe = self.example_probe(draw)
        slopes = (self.losses_at(closure, probe * radius) - here) / radius
        total, count = total + float(slopes.square().sum()), count + len(slopes)
        self.scalars |= {"squared_slopes": total, "slopes": count}
        self.descend_along(probe, slopes * (count / total if total else 0) / len(slopes))


def whitened(means: dict[str, tuple[Tensor, Tensor]], ridge: float) -> dict[str, Tensor]:
    """V for each layer, as factors of rank 1. Layers that share an input share a V."""

    def inverted(grams: Tensor) -> Tensor:
        diagonals = grams.diagonal(dim1=1, dim2=2)
        diagonals += ridge * diagonals.mean(1, keepdim=True) + 1e-30
        return torch.linalg.inv_ex(grams / diagonals.mean(1)[:, None, None]).inverse

    def directions(inverse: Tensor, mean: Tensor, scored: Tensor) -> Tensor:
        return torch.nn.functional.normalize(inverse @ mean.add_(scored), dim=2)[:, :, None]

    distinct = {id(pair[0]): pair for pair in means.values()}
    pairs = list(zip(*distinct.values(), strict=True))
    inverses = in_stacks(inverted, in_stacks(lambda a, b: a.add_(b) @ a.mT, *pairs))
    rights = dict(zip(distinct, in_stacks(directions, inverses, *pairs), strict=True))
    return {name: rights[id(pair[0])] for name, pair in means.items()}


def layer_sizes(output_sizes: dict[str, Tensor], depth: float) -> dict[str, Tensor]:
    """The floor is for layers whose outputs start at zero, as those of LoRA do."""
    if not output_sizes:
        return {}
    sizes = torch.stack([*output_sizes.values()])
    shares = torch.arange(1, len(sizes) + 1, device=sizes.device, dtype=sizes.dtype) / len(sizes)
    floor = sizes.sort().values[len(sizes) // 2]
    return dict(zip(output_sizes, sizes.clamp(min=floor) * shares**depth, strict=True))

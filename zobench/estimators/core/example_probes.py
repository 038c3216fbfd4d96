"""A probe for each example, added to linear layers' outputs and never written into the weights."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from zobench.errors import UsageError
from zobench.estimators.core.trace import LinearCall
from zobench.kernels.backends import sweep_tensors
from zobench.kernels.expr import gaussian, stochastically_rounded
from zobench.kernels.slab import compute_dtype


@dataclass
class Layer:
    """A trained linear layer, as a method sees it when it draws the examples' probes."""

    name: str
    inputs: int
    outputs: int
    examples: int
    """The batch's, times the copies of it."""
    _weight: Tensor = field(repr=False)
    _key: int = field(repr=False)
    _draws: int = field(default=0, repr=False)

    def noise(self, *shape: int) -> Tensor:
        """New Gaussian noise of this shape for each example. The seed and the step decide it."""
        like: dict[str, Any] = {
            "device": self._weight.device,
            "dtype": compute_dtype(self._weight.dtype),
        }
        self._draws += 1
        generator = torch.Generator(self._weight.device).manual_seed(self._key + self._draws)
        return torch.randn(self.examples, *shape, generator=generator, **like)

    def signs(self, *shape: int) -> Tensor:
        """The same, of −1 and 1."""
        return (self.noise(*shape) >= 0).to(compute_dtype(self._weight.dtype)) * 2 - 1

    def matrix_noise(self) -> Tensor:
        """Gaussian noise of outputs by inputs, which is the same at every call of this step."""
        noise = self._weight.new_empty(self.outputs, self.inputs)
        sweep_tensors(lambda _: gaussian(self._key), noise)
        return noise


class Factors(NamedTuple):
    """Example b's probe of a layer is left[b]ᵀ·right[b], times ``shared()`` entry by entry."""

    left: Tensor
    """Examples by outputs, or examples by rank by outputs."""
    right: Tensor
    """The same, by inputs."""
    shared: Callable[[], Tensor] | None = None


class ExampleProbe:
    """Each layer's factors are drawn when a pass first reaches it. ``probe * size`` shares them."""

    def __init__(
        self,
        draw: Callable[[Layer], Any],
        copies: int,
        weights: Sequence[Tensor],
        names: Sequence[str],
        key_of: Callable[[int], int],
    ) -> None:
        self._draw, self._weights, self._names, self._key_of = draw, weights, names, key_of
        self.copies, self._size = copies, 1.0
        self._drawn: dict[int, tuple[Factors, bool] | None] = {}

    def __mul__(self, size: float) -> Self:
        scaled = copy.copy(self)
        scaled._size *= size
        return scaled

    __rmul__ = __mul__

    @property
    def factors(self) -> dict[str, Factors]:
        """Those of each layer that has been probed, with a dimension for the rank."""
        return {self._names[index]: drawn[0] for index, drawn in self._drawn.items() if drawn}

    def add_to(self, call: LinearCall) -> None:
        """Give each token the output that its example's probe of the weight would."""
        if call.tokens is None or call.is_tied:
            return
        if call.place not in self._drawn:
            self._drawn[call.place] = self._new(call, call.tokens.examples)
        if (drawn := self._drawn[call.place]) is None:
            return
        (left, right, shared), _ = drawn
        inputs, outputs, owners = call.inputs, call.outputs, call.tokens.owners
        if shared is None:
            # One thin product with all examples' factors is faster than fetching each token's own.
            along = (inputs @ right.flatten(0, 1).to(inputs.dtype).T).view(
                len(inputs), *right.shape[:2]
            )
            along = along.mul_(call.tokens.membership[..., None]).flatten(1).to(outputs.dtype)
            outputs.addmm_(along, left.flatten(0, 1).to(outputs.dtype), alpha=self._size)
            return
        matrix = shared().to(inputs.dtype)
        for rank in range(left.shape[1]):
            product = (inputs * right[:, rank].to(inputs.dtype)[owners]) @ matrix.T
            outputs.addcmul_(product, left[:, rank].to(inputs.dtype)[owners], value=self._size)

    def subtract(
        self, gains: Tensor, rates: Sequence[tuple[float, float]], key: int | None
    ) -> None:
        """W ← W − rate·(Σ gain·probe + decay·W), with a rate and a decay for each trained tensor.

        In half precision ``key`` decides a rounding without bias. None rounds to the nearest.
        """
        on_device: dict[Any, Tensor] = {}
        for index, ((left, right, shared), is_transposed) in (
            (i, d) for i, d in self._drawn.items() if d
        ):
            weight, (rate, decay) = self._weights[index], rates[index]
            if (kind := (left.device, left.dtype)) not in on_device:
                on_device[kind] = gains.flatten().to(*kind)[:, None, None]
            left, right = (left * on_device[kind]).flatten(0, 1), right.flatten(0, 1)
            left, right = (right, left) if is_transposed else (left, right)
            step, kept = -rate * self._size, 1 - rate * decay
            if shared is None and weight.dtype == left.dtype:
                weight.addmm_(left.T, right, beta=kept, alpha=step)
                continue
            change = left.T @ right
            if shared is not None:
                change *= shared().T if is_transposed else shared()
            rounding = (
                (lambda x: x)
                if key is None
                else lambda x, at=index: stochastically_rounded(x, key + at)
            )
            sweep_tensors(lambda w, c, r=rounding, s=step, k=kept: r(w * k + c * s), weight, change)

    def _new(self, call: LinearCall, examples: int) -> tuple[Factors, bool] | None:
        weight, sides = self._weights[call.place], (call.inputs.shape[1], call.outputs.shape[1])
        layer = Layer(self._names[call.place], *sides, examples, weight, self._key_of(call.place))
        if (drawn := self._draw(layer)) is None:
            return None
        given = Factors(*drawn)
        left, right = (
            (each[:, None] if each.ndim == 2 else each).to(
                weight.device, compute_dtype(weight.dtype)
            )
            for each in given[:2]
        )
        wanted = [(examples, left.shape[1], side) for side in (layer.outputs, layer.inputs)]
        if [left.shape, right.shape] != wanted:
            raise UsageError(
                f"A probe of {layer.name} needs factors of {examples} examples by {layer.outputs} "
                f"outputs, and by {layer.inputs} inputs, not {tuple(given.left.shape)} and "
                f"{tuple(given.right.shape)}."
            )
        return Factors(left, right, given.shared), call.is_transposed


class Summary(NamedTuple):
    """What a layer saw in one pass."""

    mean: Tensor
    """Examples by inputs: the mean over each example's tokens."""
    scored: Tensor
    """The same, over the tokens at which the loss reads the model's output."""
    output_size: Tensor
    """The root mean square of a token's outputs, averaged like ``mean`` and over the examples."""


class Summaries:
    """Adds up what each example gives each layer, over any number of calls of the model."""

    def __init__(self) -> None:
        self._sums: dict[int, tuple[Tensor, ...]] = {}
        self._latest: tuple[Tensor, Tensor] | None = None

    def add(self, call: LinearCall) -> None:
        if call.tokens is None or call.is_tied:
            return
        dtype = compute_dtype(call.inputs.dtype)
        selection = call.tokens.selection.to(dtype)
        if self._latest is None or self._latest[0] is not call.given:
            self._latest = call.given, selection @ call.inputs.to(dtype)
        sizes = torch.linalg.vector_norm(call.outputs, dim=1, dtype=dtype)
        new = self._latest[1], selection @ sizes / call.outputs.shape[1] ** 0.5, selection.sum(1)
        earlier = self._sums.get(call.place)
        self._sums[call.place] = tuple(map(torch.add, new, earlier)) if earlier else new

    def by_name(self, names: Sequence[str]) -> dict[str, Summary]:
        """In the order of the pass. Layers that share their input share its tensors."""
        found, means, self._latest = {}, dict[int, Sequence[Tensor]](), None
        with torch.inference_mode():  # in which some passes have made these
            for place, (sums, sizes, counts) in self._sums.items():
                counts = counts.clamp(min=1)
                if id(sums) not in means:
                    means[id(sums)] = sums.div_(counts[:, None]).chunk(2)
                mean, scored = means[id(sums)]
                found[names[place]] = Summary(mean, scored, (sizes / counts)[: len(mean)].mean())
        return found

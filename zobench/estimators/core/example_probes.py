"""A probe for each example, added to linear layers' outputs and never written into the weights."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from zobench.errors import UsageError
from zobench.estimators.core.trace import LinearCall, Tokens
from zobench.kernels.cuda.graphs import Inputs, Recordable, Tensors
from zobench.kernels.expr import Expr, outer
from zobench.kernels.slab import compute_dtype, matrix_shape
from zobench.kernels.space import Vector, as_right_factor
from zobench.kernels.window import View

_DRAWN_AHEAD = 8  # layers whose noise is one launch


class _Noise:
    """A probe's noise, handed out in the order in which the layers ask for it."""

    def __init__(self, key: int) -> None:
        self._key, self._launches, self._ahead = key, 0, dict[tuple, list[Tensor]]()

    def next(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        device, dtype = like.device, compute_dtype(like.dtype)
        if not (ahead := self._ahead.setdefault((shape, device, dtype), [])):
            self._launches += 1
            generator = torch.Generator(device).manual_seed(self._key + self._launches)
            drawn = torch.randn(
                _DRAWN_AHEAD, *shape, generator=generator, device=device, dtype=dtype
            )
            ahead += drawn.unbind()
        return ahead.pop()


@dataclass
class Layer:
    """A trained linear layer, as a method sees it when it draws the examples' probes."""

    name: str
    inputs: int
    outputs: int
    examples: int
    """The batch's, times the copies of it."""
    _weight: Tensor = field(repr=False)
    _noise: _Noise = field(repr=False)

    def noise(self, *shape: int) -> Tensor:
        """New Gaussian noise of this shape for each example. The seed and the step decide it."""
        return self._noise.next((self.examples, *shape), self._weight)

    def signs(self, *shape: int) -> Tensor:
        """The same, of −1 and 1."""
        noise = self.noise(*shape)
        return torch.copysign(noise.new_ones(()), noise, out=noise)


class Factors(NamedTuple):
    """Example b's probe of a layer is left[b]ᵀ·right[b]."""

    left: Tensor
    """Examples by rank by outputs."""
    right: Tensor
    """Examples by rank by inputs."""


class ExampleProbe:
    """Each layer's factors are drawn once. ``probe * size`` shares them."""

    def __init__(
        self,
        draw: Callable[[Layer], Any],
        copies: int,
        shared: Expr | None,
        weights: Vector,
        names: Sequence[str],
        key: int,
    ) -> None:
        self._draw, self._weights, self._names = draw, weights, names
        self.copies, self.shared, self.size = copies, shared, 1.0
        self._noise, self._matrices = _Noise(key), weights.held
        self.drawn: dict[int, Factors | None] = {}
        self.layers: dict[int, bool] = {}
        """By place, whether each layer that a pass has reached is stored as inputs by outputs."""

    def __mul__(self, size: float) -> Self:
        scaled = copy.copy(self)
        scaled.size *= size
        return scaled

    __rmul__ = __mul__

    @property
    def factors(self) -> dict[str, Factors]:
        """Those of each layer that has been probed."""
        return {self._names[place]: drawn for place, drawn in self.drawn.items() if drawn}

    def draw(self, place: int, is_transposed: bool, examples: int) -> Factors | None:
        if place not in self.drawn:
            self.layers[place] = is_transposed
            self.drawn[place] = self._new(place, is_transposed, examples)
        return self.drawn[place]

    def products(self, gains: Tensor) -> Iterator[tuple[int, tuple[Tensor, Tensor]]]:
        """Each probed weight's place, and A and B of which AᵀB is Σ gain·left[b]ᵀ·right[b]."""
        on_device: dict[Any, Tensor] = {}
        for place, (left, right) in ((at, drawn) for at, drawn in self.drawn.items() if drawn):
            if (kind := (left.device, left.dtype)) not in on_device:
                on_device[kind] = gains.reshape(-1, 1, 1).to(*kind, non_blocking=True)
            a, b = (left * on_device[kind]).flatten(0, 1), right.flatten(0, 1)
            yield place, (b, a) if self.layers[place] else (a, b)

    def direction(self, gains: Tensor) -> Expr:
        """Σ gain·probe on all matrices, which is zero where they are not probed."""
        rank = max(len(left) * left.shape[1] for left, _ in filter(None, self.drawn.values()))
        lefts: list[Any] = [None] * len(self._matrices)
        rights = lefts.copy()
        for place, (a, b) in self.products(gains):
            lefts[place] = _padded(a, rank).T.contiguous()
            rights[place] = as_right_factor(_padded(b, rank))
        for place, weight in enumerate(self._matrices):
            if weight.ndim >= 2 and lefts[place] is None:
                (rows, columns), dtype = matrix_shape(weight.shape), compute_dtype(weight.dtype)
                lefts[place] = weight.new_zeros(rows, rank, dtype=dtype)
                rights[place] = as_right_factor(weight.new_zeros(rank, columns, dtype=dtype))
        space = self._weights.space
        left = space.with_matrices(lambda shape: (shape[0], rank)).wrap(lefts)
        right = space.with_matrices(lambda shape: (rank, matrix_shape(shape)[1])).wrap(rights)
        direction = outer(left, right) * self.size
        return direction if self.shared is None else direction * self.shared

    def _new(self, place: int, is_transposed: bool, examples: int) -> Factors | None:
        weight = self._matrices[place]
        outputs, inputs = weight.shape[:: -1 if is_transposed else 1]
        layer = Layer(self._names[place], inputs, outputs, examples, weight, self._noise)
        if (given := self._draw(layer)) is None:
            return None
        kind = weight.device, compute_dtype(weight.dtype)
        left, right = ((each.unsqueeze(1) if each.ndim == 2 else each).to(*kind) for each in given)
        if [left.shape, right.shape] != [(examples, left.shape[1], n) for n in (outputs, inputs)]:
            raise UsageError(
                f"A probe of {layer.name} needs factors of {examples} examples by {outputs} "
                f"outputs, and by {inputs} inputs, not {tuple(given[0].shape)} and "
                f"{tuple(given[1].shape)}."
            )
        return Factors(left, right)


def _padded(factor: Tensor, rank: int) -> Tensor:
    """The kernels want one rank for all matrices."""
    missing = rank - len(factor)
    return torch.nn.functional.pad(factor, (0, 0, 0, missing)) if missing else factor


class ProbedPass(Recordable):
    """Gives each token the outputs that its example's probe of the weights would."""

    def __init__(
        self, probe: ExampleProbe, shared: View | None, layers: dict[int, bool], examples: int
    ) -> None:
        """``layers`` are those that earlier passes reached. A graph needs their factors first."""
        self._probe, self._shared, self._layers, self._examples = probe, shared, layers, examples
        self._size: Any = probe.size
        self._fixed: dict[int, Factors | None] | None = None
        self._scaled: tuple[Tokens, Tensor] | None = None

    def __call__(self, call: LinearCall) -> None:
        if call.tokens is None or call.is_tied:
            return
        if self._fixed is None:
            factors = self._probe.draw(call.place, call.is_transposed, call.tokens.examples)
        elif call.place in self._fixed:
            factors = self._fixed[call.place]
        else:
            raise RuntimeError("it reaches a layer that earlier passes did not")
        if factors is None:
            return
        inputs, outputs, (left, right) = call.inputs, call.outputs, factors
        if self._shared is None:
            # One thin product with all examples' factors is faster than fetching each token's own.
            along = inputs @ right.flatten(0, 1).to(inputs.dtype).T
            along.view(len(inputs), len(right), -1).mul_(self._membership(call.tokens, left.dtype))
            outputs.addmm_(along.to(outputs.dtype), left.flatten(0, 1).to(outputs.dtype))
            return
        matrix, owners = self._shared.whole(call.place).to(inputs.dtype), call.tokens.owners
        for rank in range(left.shape[1]):
            scaled = inputs * right[:, rank].to(inputs.dtype)[owners]
            product = scaled @ (matrix if call.is_transposed else matrix.T)
            outputs.addcmul_(product, (left[:, rank] * self._size).to(inputs.dtype)[owners])

    def graph_inputs(self) -> Inputs | None:
        shared = self._shared.graph_inputs() if self._shared else Inputs(None, {})
        if shared is None or not self._layers:
            return None
        tensors = dict(shared.tensors)
        for place, is_transposed in self._layers.items():
            if factors := self._probe.draw(place, is_transposed, self._examples):
                tensors |= {(place, "left"): factors.left, (place, "right"): factors.right}
        device = next(iter(tensors.values()), torch.empty(0)).device
        tensors["size"] = torch.tensor(self._probe.size).to(device, non_blocking=True)
        return Inputs((shared.key, *self._layers), tensors)

    @contextmanager
    def recording(self, inputs: Tensors) -> Iterator[Tensors]:
        self._size, self._fixed = inputs["size"], dict.fromkeys(self._layers)
        for place in (place for place in self._layers if (place, "left") in inputs):
            self._fixed[place] = Factors(inputs[place, "left"], inputs[place, "right"])
        try:
            with self._shared.recording(inputs) if self._shared else nullcontext():
                yield {}
        finally:
            self._size, self._fixed, self._scaled = self._probe.size, None, None

    def _membership(self, tokens: Tokens, dtype: torch.dtype) -> Tensor:
        """Tokens by examples by 1: the probe's size where the token is the example's."""
        if self._scaled is None or self._scaled[0] is not tokens:
            self._scaled = tokens, tokens.membership[..., None].to(dtype) * self._size
        return self._scaled[1]

"""What each example gives each linear layer, on average over its tokens."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zobench.estimators.core.trace import LinearCall
from zobench.kernels.cuda.graphs import Inputs, Recordable, Tensors
from zobench.kernels.slab import compute_dtype


class Summary(NamedTuple):
    """What a layer saw in one pass."""

    mean: Tensor
    """Examples by inputs: the mean over each example's tokens."""
    scored: Tensor
    """The same, over the tokens at which the loss reads the model's output."""
    output_size: Tensor
    """The root mean square of a token's outputs, averaged like ``mean`` and over the examples."""


class Summaries(Recordable):
    """Adds up what the layers are given, over any number of calls of the model."""

    def __init__(self) -> None:
        self._sums: dict[int, tuple[Tensor, ...]] = {}
        """By a layer's place: its inputs, the sizes of its outputs, and its tokens."""
        self._latest: tuple[Tensor, Tensor] | None = None

    def __call__(self, call: LinearCall) -> None:
        if call.tokens is None or call.is_tied:
            return
        dtype, counts = compute_dtype(call.inputs.dtype), call.tokens.counts
        selection, width = call.tokens.selection.to(dtype), call.outputs.shape[1]
        if self._latest is None or self._latest[0] is not call.given:
            self._latest = call.given, selection @ call.inputs.to(dtype)
        norms = torch.linalg.vector_norm(call.outputs, dim=1, dtype=dtype)
        sizes = torch.addmv(counts := counts.to(dtype), selection, norms, beta=0, alpha=width**-0.5)
        self._add(call.place, self._latest[1], sizes, counts)

    def by_name(self, names: Sequence[str]) -> dict[str, Summary]:
        """In the order of the pass. Layers that share their input share its tensors."""
        if not self._sums:
            return {}
        self._latest, means = None, dict[int, Sequence[Tensor]]()
        inputs, sizes, counts = self._stacked()
        counts = counts.clamp(min=1)
        with torch.inference_mode():  # in which some passes have made these
            for sums, count in zip(inputs, counts[..., None], strict=True):
                if id(sums) not in means:
                    means[id(sums)] = sums.div_(count).chunk(2)
        rows = zip(self._sums, inputs, (sizes / counts).chunk(2, 1)[0].mean(1), strict=True)
        return {names[place]: Summary(*means[id(sums)], size) for place, sums, size in rows}  # type: ignore[call-arg]

    def graph_inputs(self) -> Inputs:
        return Inputs(Summaries, {})

    @contextmanager
    def recording(self, inputs: Tensors) -> Iterator[Tensors]:
        own, outputs = self._sums, dict[Any, Tensor]()
        self._sums = {}
        try:
            yield outputs
            if self._sums:
                sums, *totals = self._stacked()
                numbers = {key: n for n, key in enumerate(dict.fromkeys(map(id, sums)))}
                layout = tuple(zip(self._sums, (numbers[id(each)] for each in sums), strict=True))
                outputs |= {layout: torch.stack(totals, 1)} | {numbers[id(t)]: t for t in sums}
        finally:
            self._sums, self._latest = own, None

    def take(self, outputs: dict[Any, Tensor]) -> None:
        for layout, totals in list(outputs.items())[:1]:
            for (place, number), *others in zip(layout, *totals.unbind(1), strict=True):
                self._add(place, outputs[number], *others)

    def _add(self, place: int, *new: Tensor) -> None:
        earlier = self._sums.get(place)
        self._sums[place] = tuple(map(torch.add, new, earlier)) if earlier else new

    def _stacked(self) -> tuple[Sequence[Tensor], Tensor, Tensor]:
        inputs, sizes, counts = zip(*self._sums.values(), strict=True)
        return inputs, torch.stack(sizes), torch.stack(counts)

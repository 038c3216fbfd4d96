"""The packed forward pass as a CUDA graph, since on short rows a GPU would wait for the host."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from zobench.kernels.cuda.graphs import Graphs, Inputs, Tensors
from zobench.kernels.torch_internals import addresses_of
from zobench.models.fast.forward import Forward, OutputPositions, Prepared
from zobench.models.fast.graph_shapes import Shape, pack_to
from zobench.models.fast.packing import Packing, lay_out, on_device
from zobench.tasks.kinds import KINDS

# Tokens times width. A larger pass keeps a GPU busy, and its graph would hold much memory.
_LARGEST = 1 << 23
_MOST_SLOTS = 4  # in attention, for each token of the largest pass


class RecordedForward(Forward):
    """A batch is padded alike whether its pass is replayed or not, so both give the same bits."""

    def __init__(self, eager: Forward, graphs: Graphs) -> None:
        vars(self).update(vars(eager))
        self.graphs, self._weights = graphs, list(self.module.parameters())

    def prepare(
        self,
        sequences: Sequence[np.ndarray],
        output_positions: OutputPositions,
        words: Sequence[int] | None = None,
        examples: Sequence[int] | None = None,
    ) -> Prepared:
        owners, causal = np.array(examples) if self.trace else None, KINDS[self.kind].is_causal
        layout = lay_out(sequences, causal, owners)
        need = Shape.of(layout, len(output_positions[0]), words)
        shape = need.on_grid()
        size = max(shape.tokens, shape.sequences * shape.length // _MOST_SLOTS)
        if size * self._width > _LARGEST or not self.packs(need.length):
            return super().prepare(sequences, output_positions, words, examples)
        packing = pack_to(
            shape,
            layout,
            output_positions,
            causal=causal,
            first_position=self._first_position,
            device=self.device,
            dtype=self._dtype,
            owners=owners,
        )
        tensors = _tensors_of(packing)
        if words is not None:
            tensors["words"] = on_device(np.array(words), self.device)
        return partial(self._run, packing, tensors, need.output_positions)

    def _run(self, packing: Packing, tensors: Tensors, outputs: int) -> Tensor:
        def work(given: Tensors) -> Tensor:
            return self._run_packed(_with_tensors(packing, given), given.get("words"))

        # A graph has the weights' addresses built in, and a method may rebind a parameter.
        key = packing.one_query_each, packing.groups[0].count, addresses_of(self._weights)
        return self.graphs.run(work, Inputs(key, tensors))[:outputs]


_FIELDS = ("input_ids", "position_ids", "sources", "output_positions")


def _tensors_of(packing: Packing) -> Tensors:
    (group,) = packing.groups
    found = {name: getattr(packing, name) for name in _FIELDS}
    found |= {"slots": group.slots, "bias": group.bias}
    found |= dict(zip(("owners", "repeats"), packing.owners or (), strict=False))
    return {name: tensor for name, tensor in found.items() if tensor is not None}


def _with_tensors(packing: Packing, given: Tensors) -> Packing:
    return replace(
        packing,
        **{name: given[name] for name in _FIELDS},  # type: ignore[arg-type]
        groups=[replace(packing.groups[0], slots=given["slots"], bias=given.get("bias"))],
        owners=packing.owners and (given["owners"], given["repeats"]),
    )

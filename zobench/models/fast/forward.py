"""A forward pass through a stock transformers model that computes only the wanted outputs."""

import copy
import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zobench.estimators.core.trace import Trace
from zobench.models import architecture
from zobench.models.fast.lean import LeanModel
from zobench.models.fast.packing import Packing, group_by_length, on_device, pack, pad
from zobench.tasks.kinds import KINDS, Kind

Prepared = Callable[[], Tensor]
"""A computation whose inputs are already on the device. It reads the weights anew at each call."""
OutputPositions = tuple[np.ndarray, np.ndarray]
"""The sequence and the position of each wanted output."""

# Padding, in tokens times model width, that costs about as much as one more call does.
_ATTENTION_WASTE = {"cpu": 1 << 16, "accelerator": 1 << 23}
_MODEL_WASTE = {"cpu": 1 << 15, "accelerator": 1 << 21}
# Tokens times width in one attention call: a prompt is repeated there for each of its candidates.
_ATTENTION_CAPACITY = {"cpu": 1 << 22, "accelerator": 1 << 26}
# On an accelerator a smaller pass is bound by launches, which picking early adds to.
_LAST_LAYER_FROM = {"cpu": 0, "accelerator": 1 << 20}

SEPARATOR_KEY = "zobench_separator_id"


@dataclass(frozen=True)
class FastPaths:
    """The shortcuts that hold for a model."""

    batching: bool = False
    """Several sequences may share a call."""
    padding: bool = False
    """Sequences of different lengths may share a padded batch."""
    head_positions: bool = False
    """The output matrix is applied at the wanted positions only."""
    head_words: bool = False
    """Only the label words' rows of the output matrix are used."""
    packing: bool = False
    """No padding outside attention, and a causal model computes shared prefixes once."""
    last_layer: bool = False
    """After its attention, the last layer runs at the wanted positions only."""
    graphs: bool = False
    """A training step's packed passes are replayed as CUDA graphs."""
    cached_generation: bool = False
    """Generation keeps what it has computed for earlier tokens."""
    batched_generation: bool = False
    """Prompts are continued together, padded on the left."""

    def names(self) -> tuple[str, ...]:
        return tuple(name for name, holds in asdict(self).items() if holds)


class Forward:
    trace: Trace | None = None

    def __init__(
        self,
        module: Any,
        kind: Kind,
        shortcuts: FastPaths,
        dropped: dict[str, str] | None = None,
        *,
        regardless_of_cost: bool = False,
    ) -> None:
        """A check sets ``regardless_of_cost``, to reach shortcuts that its batch cannot repay."""
        self.module, self.kind, self.shortcuts = module, kind, shortcuts
        self.dropped = dropped or {}
        """The shortcuts that failed their check, each with the reason."""
        self._regardless_of_cost = regardless_of_cost
        self._lean_models: dict[tuple[str, ...], LeanModel] = {}
        self.device, self._dtype = module.device, module.dtype
        config, text = module.config, module.config.get_text_config()
        self._hardware = "cpu" if self.device.type == "cpu" else "accelerator"
        self._width = module.get_input_embeddings().weight.shape[1]
        self._first_position = architecture.first_position(config)
        self._packable_length = architecture.full_attention_length(config)
        self._filler = max(getattr(text, "pad_token_id", None) or 0, 0)

    def without(self, *names: str) -> "Forward":
        fewer = replace(self.shortcuts, **dict.fromkeys(names, False))
        return Forward(self.module, self.kind, fewer, self.dropped)

    def traced(self, trace: Trace) -> "Forward":
        """The same passes, which tell ``trace`` whose tokens they hold."""
        other = copy.copy(self)
        other.trace = trace
        # Shortcuts compute parts of the output matrix, so it is left out under all of them alike.
        if head := self.module.get_output_embeddings():
            trace.leave_out(head.weight)
        return other

    def packs(self, length: int) -> bool:
        """Whether a batch whose longest sequence has this length is packed."""
        return self.shortcuts.packing and length <= self._packable_length

    def prepare(
        self,
        sequences: Sequence[np.ndarray],
        output_positions: OutputPositions,
        words: Sequence[int] | None = None,
        examples: Sequence[int] | None = None,
    ) -> Prepared:
        """One row per pick: an encoder's hidden state, or logits (of ``words``, if given).

        ``examples`` has the number of each sequence's example, for a trace.
        """
        owners = np.array(examples) if self.trace else None
        columns = None if words is None else on_device(np.array(words), self.device)
        lengths = [len(sequence) for sequence in sequences]
        if self.packs(max(lengths)):
            groups = group_by_length(
                lengths,
                waste=_ATTENTION_WASTE[self._hardware] // self._width,
                capacity=_ATTENTION_CAPACITY[self._hardware] // self._width,
            )
            packing = pack(
                sequences,
                output_positions,
                groups,
                causal=KINDS[self.kind].is_causal,
                first_position=self._first_position,
                device=self.device,
                dtype=self._dtype,
                owners=owners,
            )
            return partial(self._run_packed, packing, columns)
        return self._prepare_padded(sequences, lengths, output_positions, columns, owners)

    def narrows_early(self, packing: Packing) -> bool:
        """Whether the last layer keeps only the output positions after its attention."""
        unpicked = packing.input_ids.shape[1] - packing.output_positions.shape[0]
        repays = unpicked * self._width > _LAST_LAYER_FROM[self._hardware]
        # The last layer tells all tokens from the picked ones by their number.
        return self.shortcuts.last_layer and unpicked != 0 and (repays or self._regardless_of_cost)

    @property
    def packed_model(self) -> LeanModel:
        return self._lean_model(packed=True, last_layer=self.shortcuts.last_layer)

    def _lean_model(self, **packing: bool) -> LeanModel:
        if (key := tuple(packing)) not in self._lean_models:
            self._lean_models[key] = self._new_lean_model(**packing)
        return self._lean_models[key]

    def _new_lean_model(self, **packing: bool) -> LeanModel:
        options = {"return_dict": True}
        takes = inspect.signature(self.module.forward).parameters
        if KINDS[self.kind].output == "logits" and "use_cache" in takes:
            options["use_cache"] = False
        return LeanModel(
            self.module,
            KINDS[self.kind].output,
            options,
            head_positions=self.shortcuts.head_positions,
            head_words=self.shortcuts.head_words,
            **packing,
        )

    def _run_packed(self, packing: Packing, words: Tensor | None) -> Tensor:
        model = self.packed_model
        if self.trace and packing.owners is not None:
            self.trace.expect_packed(*packing.owners, packing.output_positions)
        # Without gradients, inference mode makes each small operation a little cheaper.
        with nullcontext() if torch.is_grad_enabled() else torch.inference_mode():
            return model.packed(packing, words, self.narrows_early(packing))

    def _run_padded(
        self, inputs: dict[str, Tensor], places: Tensor, words: Tensor | None, owners: Tensor | None
    ) -> Tensor:
        if self.trace and owners is not None:
            real, scored = inputs["attention_mask"], None
            if not KINDS[self.kind].is_pooled:
                scored = torch.zeros_like(real).flatten().index_fill_(0, places, 1)
            self.trace.expect_rows(owners, real, scored)
        return self._lean_model().padded(inputs, places, words)

    def _prepare_padded(
        self,
        sequences: Sequence[np.ndarray],
        lengths: list[int],
        output_positions: OutputPositions,
        words: Tensor | None,
        owners: np.ndarray | None,
    ) -> Prepared:
        waste = math.inf if self._regardless_of_cost else _MODEL_WASTE[self._hardware] / self._width
        groups = group_by_length(
            lengths,
            waste=waste if self.shortcuts.padding else 0,
            capacity=math.inf if self.shortcuts.batching else 0,
        )
        calls, served = [], []
        for members in groups:
            ids, real = pad([sequences[member] for member in members], self._filler)
            row_of = np.full(len(sequences), -1)
            row_of[members] = np.arange(len(members))
            own = np.flatnonzero(row_of[output_positions[0]] >= 0)
            places = row_of[output_positions[0][own]]
            if not KINDS[self.kind].is_pooled:
                places = places * ids.shape[1] + output_positions[1][own]
            inputs = {
                "input_ids": on_device(ids, self.device),
                "attention_mask": on_device(real.astype(np.int64), self.device),
            }
            if (separator := _separator_of(self.module.config)) and KINDS[self.kind].is_pooled:
                is_second = (ids == separator).cumsum(1) > (ids == separator)
                inputs["token_type_ids"] = on_device(is_second.astype(np.int64), self.device)
            whose = None if owners is None else on_device(owners[members], self.device)
            calls.append(
                partial(self._run_padded, inputs, on_device(places, self.device), words, whose)
            )
            served.append(own)
        if len(calls) == 1:
            return calls[0]
        order = on_device(np.concatenate(served).argsort(), self.device)
        return lambda: torch.cat([call() for call in calls]).index_select(0, order)


def _separator_of(config: Any) -> int | None:
    """The token after which a pair's second segment starts, if the model tells segments apart."""
    return (
        getattr(config, SEPARATOR_KEY, None) if getattr(config, "type_vocab_size", 1) > 1 else None
    )

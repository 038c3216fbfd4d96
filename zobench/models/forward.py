"""A forward pass through a stock transformers model that computes only the wanted outputs.

The shortcuts are patched in for the length of one call. Between calls the model is the stock one.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from zobench.models import architecture
from zobench.models.attention import (
    IMPLEMENTATION,
    PackedPass,
    UnsupportedAttentionError,
    current_pass,
)
from zobench.models.packing import Packing, group_by_length, on_device, pack, pad
from zobench.tasks.example import Kind

Prepared = Callable[[], Tensor]
"""A computation whose inputs are already on the device. It reads the weights anew at each call."""
Picks = tuple[np.ndarray, np.ndarray]
"""The sequence and the position of each wanted output."""
Patch = tuple[Any, str, Any]

# Padding, in tokens times model width, that costs about as much as one more call does.
_ATTENTION_WASTE = {"cpu": 1 << 16, "accelerator": 1 << 23}
_MODEL_WASTE = {"cpu": 1 << 15, "accelerator": 1 << 21}
# Tokens times width in one attention call: a prompt is repeated there for each of its candidates.
_ATTENTION_CAPACITY = {"cpu": 1 << 22, "accelerator": 1 << 26}
# On an accelerator a smaller pass is bound by launches, which entering a layer twice adds to.
_LAST_LAYER_FROM = {"cpu": 0, "accelerator": 1 << 20}
_ATTENTION_SWITCH = "_attn_implementation_internal"


@dataclass(frozen=True)
class Shortcuts:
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
    cached_generation: bool = False
    """Generation keeps what it has computed for earlier tokens."""
    batched_generation: bool = False
    """Prompts are continued together, padded on the left."""

    def names(self) -> tuple[str, ...]:
        return tuple(name for name, holds in asdict(self).items() if holds)


class Forward:
    def __init__(
        self,
        module: Any,
        kind: Kind,
        shortcuts: Shortcuts,
        dropped: dict[str, str] | None = None,
        *,
        regardless_of_cost: bool = False,
    ) -> None:
        """A check sets ``regardless_of_cost``, to reach shortcuts that its batch cannot repay."""
        self.module, self.kind, self.shortcuts = module, kind, shortcuts
        self.dropped = dropped or {}
        """The shortcuts that failed their check, each with the reason."""
        self._regardless_of_cost = regardless_of_cost
        self.device, self._dtype = module.device, module.dtype
        config, text = module.config, module.config.get_text_config()
        self._hardware = "cpu" if self.device.type == "cpu" else "accelerator"
        self._width = module.get_input_embeddings().weight.shape[1]
        self._layer_count = getattr(text, "num_hidden_layers", None)
        self._first_position = architecture.first_position(config)
        self._packable_length = architecture.full_attention_length(config)
        self._filler = max(getattr(text, "pad_token_id", None) or 0, 0)
        self._head: Any = None if kind == "encoder" else module.get_output_embeddings()
        self._last_layer = _last_layer(module, self._layer_count)
        self._output = "last_hidden_state" if kind == "encoder" else "logits"
        self._options = {"return_dict": True}
        if kind == "causal" and "use_cache" in inspect.signature(module.forward).parameters:
            self._options["use_cache"] = False
        self._packed_attention: Patch = (text, _ATTENTION_SWITCH, IMPLEMENTATION)

    def packs(self, length: int) -> bool:
        """Whether a batch whose longest sequence has this length is packed."""
        return self.shortcuts.packing and length <= self._packable_length

    def prepare(
        self, sequences: Sequence[np.ndarray], picks: Picks, words: Sequence[int] | None = None
    ) -> Prepared:
        """One row per pick: an encoder's hidden state, or logits (of ``words``, if given)."""
        columns = None if words is None else on_device(np.array(words), self.device)
        lengths = [len(sequence) for sequence in sequences]
        if self.packs(max(lengths)):
            if _ATTENTION_SWITCH not in vars(self._packed_attention[0]):
                raise UnsupportedAttentionError(
                    f"this version of transformers has no config.{_ATTENTION_SWITCH}"
                )
            groups = group_by_length(
                lengths,
                waste=_ATTENTION_WASTE[self._hardware] // self._width,
                capacity=_ATTENTION_CAPACITY[self._hardware] // self._width,
            )
            packing = pack(
                sequences,
                picks,
                groups,
                causal=self.kind == "causal",
                first_position=self._first_position,
                device=self.device,
                dtype=self._dtype,
            )
            return partial(self._run_packed, packing, columns)
        return self._prepare_padded(sequences, lengths, picks, columns)

    def _run_packed(self, packing: Packing, words: Tensor | None) -> Tensor:
        state = PackedPass(packing)
        patches = [self._packed_attention]
        picks: Tensor | None = packing.picks
        unpicked = packing.input_ids.shape[1] - packing.picks.shape[0]
        repays = unpicked * self._width > _LAST_LAYER_FROM[self._hardware]
        if self.shortcuts.last_layer and (repays or self._regardless_of_cost):
            layer = self._last_layer
            patches.append((layer, "forward", partial(state.run_last_layer, layer.forward)))
            picks = None
        inputs = {"input_ids": packing.input_ids, "position_ids": packing.position_ids}
        token = current_pass.set(state)
        try:
            # Without gradients, inference mode makes each small operation a little cheaper.
            with nullcontext() if torch.is_grad_enabled() else torch.inference_mode():
                outputs = self._run(inputs, picks, words, patches)
        finally:
            current_pass.reset(token)
        if state.attention_calls != self._layer_count:
            # It would have mixed tokens across sequences.
            raise UnsupportedAttentionError("some layer does not use transformers' attention")
        return outputs

    def _prepare_padded(
        self,
        sequences: Sequence[np.ndarray],
        lengths: list[int],
        picks: Picks,
        words: Tensor | None,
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
            own = np.flatnonzero(row_of[picks[0]] >= 0)
            places = row_of[picks[0][own]] * ids.shape[1] + picks[1][own]
            inputs = {
                "input_ids": on_device(ids, self.device),
                "attention_mask": on_device(real.astype(np.int64), self.device),
            }
            calls.append(partial(self._run, inputs, on_device(places, self.device), words, []))
            served.append(own)
        if len(calls) == 1:
            return calls[0]
        order = on_device(np.concatenate(served).argsort(), self.device)
        return lambda: torch.cat([call() for call in calls]).index_select(0, order)

    def _run(
        self,
        inputs: dict[str, Tensor],
        picks: Tensor | None,
        words: Tensor | None,
        patches: list[Patch],
    ) -> Tensor:
        """Call the model. Whatever selection its head cannot make is made afterwards."""
        if self.shortcuts.head_positions:
            head_words = words if self.shortcuts.head_words else None
            head = partial(_run_head, self._head, self._head.forward, picks, head_words)
            patches = [*patches, (self._head, "forward", head)]
            picks, words = None, words if head_words is None else None
        result = _call_patched(patches, partial(self.module, **inputs, **self._options))
        outputs = result[self._output].flatten(0, -2)
        if picks is not None:
            outputs = outputs.index_select(0, picks)
        return outputs if words is None else outputs.index_select(1, words)


def _run_head(
    head: Any, stock: Callable, picks: Tensor | None, words: Tensor | None, hidden: Tensor
) -> Tensor:
    if picks is not None:
        hidden = hidden.flatten(0, -2).index_select(0, picks)[None]
    if words is None:
        return stock(hidden)
    # So few rows are cheap in float32, which spares half-precision logits their coarse rounding.
    bias = None if head.bias is None else head.bias.index_select(0, words).float()
    return linear(hidden.float(), head.weight.index_select(0, words).float(), bias)


def _call_patched(patches: list[Patch], call: Callable[[], Any]) -> Any:
    # Going through __dict__ avoids the slow attribute machinery of modules and configs.
    saved = [(owner.__dict__, name, owner.__dict__.get(name)) for owner, name, _ in patches]
    try:
        for owner, name, value in patches:
            owner.__dict__[name] = value
        return call()
    finally:
        for attributes, name, previous in saved:
            if previous is None:
                attributes.pop(name, None)
            else:
                attributes[name] = previous


def _last_layer(module: nn.Module, layer_count: int | None) -> Any:
    stacks = (each for each in module.modules() if isinstance(each, nn.ModuleList))
    return next((stack[-1] for stack in stacks if len(stack) == layer_count), None)

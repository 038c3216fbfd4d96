"""Attention over a packed row, plugged into stock models through ``AttentionInterface``."""

import contextlib
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, scaled_dot_product_attention
from transformers import AttentionInterface

from zobench.models.packing import Group, Packing

IMPLEMENTATION = "zobench_packed"


class UnsupportedAttentionError(RuntimeError):
    """The model asks for more than plain scaled dot-product attention."""


class _Attended(Exception):
    """Leaves the last layer once its attention is known."""


@dataclass
class PackedPass:
    """The state of one forward pass over a packing."""

    packing: Packing
    attention_calls: int = 0
    phase: Literal["all tokens", "attend and leave", "picked tokens"] = "all tokens"
    picked_attention: Tensor | None = None

    def run_last_layer(self, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run a layer for the picked tokens alone: of the others it needs only keys and values.

        The stock layer is entered twice: with all tokens as far as its attention, then with the
        picked tokens, for which attention hands back what it has just computed.
        """
        self.phase = "attend and leave"
        with contextlib.suppress(_Attended):
            forward(*args, **kwargs)
        self.phase = "picked tokens"
        return forward(*self._picked(args), **{k: self._picked(v) for k, v in kwargs.items()})

    def _picked(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(self._picked, value))
        if isinstance(value, Tensor) and value.shape[:2] == self.packing.input_ids.shape:
            return value.index_select(1, self.packing.picks)
        return value


current_pass: ContextVar[PackedPass] = ContextVar("current_pass")


def packed_attention(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    scaling: float | None = None,
    **options: Any,
) -> tuple[Tensor | None, None]:
    """Takes (1, heads, tokens, size) and returns (1, tokens, heads, size), as transformers does."""
    state = current_pass.get()
    if state.phase == "picked tokens":
        return state.picked_attention, None
    if attention_mask is not None:
        raise UnsupportedAttentionError("its attention has a mask of its own")
    require_plain(options)
    state.attention_calls += 1
    packing = state.packing
    queries, keys, values = (states[0].transpose(0, 1) for states in (query, key, value))
    last = state.phase == "attend and leave"
    picks_only = last and packing.one_query_each
    outputs = []
    for group in packing.groups:
        asking = _gather(queries, packing.picks if picks_only else group.slots, group)
        own_keys, own_values = (_gather(each, group.slots, group) for each in (keys, values))
        output = _attend(module, asking, own_keys, own_values, group.bias, packing.causal, scaling)
        outputs.append(output.transpose(1, 2).flatten(0, 1))
    padded = outputs[0] if len(outputs) == 1 else torch.cat(outputs)
    if not last:
        return padded.index_select(0, packing.sources)[None], None
    picked = padded if picks_only else padded.index_select(0, packing.sources[packing.picks])
    state.picked_attention = picked.contiguous()[None]
    raise _Attended


def require_plain(options: dict[str, Any]) -> None:
    for name in ("softcap", "s_aux", "position_bias", "alibi"):
        if options.get(name) is not None:
            raise UnsupportedAttentionError(f"its attention uses {name}")


def with_prefix(layer: nn.Module | None, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """(sequences, heads, positions, size) keys and values, after the layer's prefix if any."""
    if layer is None or not hasattr(layer, "prefix_keys"):
        return key, value

    def after(prefix: Any, states: Tensor) -> Tensor:
        heads = prefix.view(len(prefix), states.shape[1], -1).transpose(0, 1)
        return torch.cat([heads.expand(len(states), -1, -1, -1), states], dim=2)

    return after(layer.prefix_keys, key), after(layer.prefix_values, value)


def _attend(
    layer: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    bias: Tensor | None,
    causal: bool,
    scale: float | None,
) -> Tensor:
    length = key.shape[2]
    key, value = with_prefix(layer, key, value)
    extra = key.shape[2] - length
    if extra and causal:
        # Idle queries for the prefix keep the mask the plain causal one, which kernels know.
        query = pad(query, (0, 0, extra, 0))
    elif extra and bias is not None:
        bias = pad(bias, (extra, 0))
    grouped = query.shape[1] != key.shape[1]
    output = scaled_dot_product_attention(
        query, key, value, bias, is_causal=causal, scale=scale, enable_gqa=grouped
    )
    return output[:, :, extra:] if extra and causal else output


def _gather(states: Tensor, tokens: Tensor, group: Group) -> Tensor:
    """From (tokens, heads, size) to (sequences, heads, positions, size)."""
    return states.index_select(0, tokens).view(group.count, -1, *states.shape[1:]).transpose(1, 2)


AttentionInterface.register(IMPLEMENTATION, packed_attention)

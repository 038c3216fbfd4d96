"""Attention over a packed row, plugged into stock models through ``AttentionInterface``."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, scaled_dot_product_attention
from transformers import AttentionInterface

from zobench.models.fast.packing import Group, Packing

IMPLEMENTATION = "zobench_packed"
_FEW_KEYS = 64


class UnsupportedAttentionError(RuntimeError):
    """The model asks for more than plain scaled dot-product attention."""


class PackedPass:
    """What a model's attention modules find in their ``packed_pass``."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.packing: Any = None
        self.attention_calls = 0
        self.in_last_layer = False
        """From here to the next attention, of which only the picked tokens' outputs are read."""


def packed_attention(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    scaling: float | None = None,
    **options: Any,
) -> tuple[Tensor, None]:
    """Takes (1, heads, tokens, size) and returns (1, tokens, heads, size), as transformers does."""
    if attention_mask is not None:
        raise UnsupportedAttentionError("its attention has a mask of its own")
    require_plain(options)
    state: PackedPass = module.packed_pass
    packing: Packing = state.packing
    outputs_only = state.in_last_layer and packing.one_query_each
    state.attention_calls += 1
    state.in_last_layer = False
    queries, keys, values = (states[0].transpose(0, 1) for states in (query, key, value))
    outputs = []
    for group in packing.groups:
        asking = _gather(queries, packing.output_positions if outputs_only else group.slots, group)
        own_keys, own_values = (_gather(each, group.slots, group) for each in (keys, values))
        output = _attend(module, asking, own_keys, own_values, group.bias, packing.causal, scaling)
        outputs.append(output.transpose(1, 2).flatten(0, 1))
    padded = outputs[0] if len(outputs) == 1 else torch.cat(outputs)
    # Where only the wanted tokens have asked, every token is given the output of its sequence's.
    sources = packing.sources // own_keys.shape[2] if outputs_only else packing.sources
    return padded.index_select(0, sources)[None], None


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
    if torch.compiler.is_compiling() and not (causal or grouped) and _is_small_on_cpu(key):
        return _attend_by_products(query, key, value, bias, scale)
    output = scaled_dot_product_attention(
        query, key, value, bias, is_causal=causal, scale=scale, enable_gqa=grouped
    )
    return output[:, :, extra:] if extra and causal else output


def _is_small_on_cpu(key: Tensor) -> bool:
    return key.device.type == "cpu" and key.dtype == torch.float32 and key.shape[2] <= _FEW_KEYS


def _attend_by_products(
    query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None, scale: float | None
) -> Tensor:
    """Over few keys, the CPU's fused attention spends most of its time starting each head."""
    scores = (query * (query.shape[-1] ** -0.5 if scale is None else scale)) @ key.mT
    if bias is not None:
        scores = scores + bias
    # The compiler would know a softmax here, and put the fused attention back.
    weights = (scores - scores.amax(-1, keepdim=True).detach()).exp()
    return (weights @ value) / weights.sum(-1, keepdim=True)


def _gather(states: Tensor, tokens: Tensor, group: Group) -> Tensor:
    """From (tokens, heads, size) to (sequences, heads, positions, size)."""
    return states.index_select(0, tokens).view(group.count, -1, *states.shape[1:]).transpose(1, 2)


AttentionInterface.register(IMPLEMENTATION, packed_attention)

"""Prefix tuning: every token also attends to a few trained keys and values in each layer.

As in MeZO, they are parameters of the attention modules, they start as the activations of random
tokens, and the text keeps its own positions.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from torch import Tensor, nn
from torch.nn.functional import pad, scaled_dot_product_attention
from transformers import AttentionInterface, AttentionMaskInterface

from zobench.errors import UsageError
from zobench.kernels.torch_internals import is_out_of_memory
from zobench.models import architecture
from zobench.models.agreement import agree, ordinary_tokens
from zobench.models.fast.attention import require_plain, with_prefix

_ATTENDING, _RECORDING = "zobench_prefix", "zobench_recording"
_NAMES = ("prefix_keys", "prefix_values")
_CONFIG_KEY = "zobench_prefix_layers"

Activations = dict[nn.Module, tuple[Tensor, Tensor]]


def prefix_parameters(module: nn.Module) -> list[nn.Parameter]:
    return [value for name, value in module.named_parameters() if name.endswith(_NAMES)]


def has_prefix(config: Any) -> bool:
    return bool(getattr(config, _CONFIG_KEY, None))


def add_prefix(module: Any, tokenizer: Any, length: int, seed: int) -> None:
    """Give each attention layer the keys and values of ``length`` tokens drawn by ``seed``."""
    if length > (limit := architecture.position_limit(module.config) or length):
        raise UsageError(f"prefix_length must be at most {limit} for this model, not {length}.")
    activations = _activations(module, tokenizer, length, seed)
    for layer, states in activations.items():
        for name, state in zip(_NAMES, states, strict=True):
            layer.register_parameter(name, nn.Parameter(state))
    paths = {layer: path for path, layer in module.named_modules()}
    setattr(module.config, _CONFIG_KEY, [paths[layer] for layer in activations])


def stored_names(config: Any) -> dict[str, str]:
    """Each prefix parameter's name in a file. transformers would rewrite a module's path."""
    return {
        f"{path}.{name}": f"{name}.{index}"
        for index, path in enumerate(getattr(config, _CONFIG_KEY, ()))
        for name in _NAMES
    }


def restore_prefix(module: Any, folder: Path) -> None:
    """Read the prefix of an exported model, which transformers has passed over."""
    names = stored_names(module.config)
    stored: dict[str, Tensor] = {}
    for path in folder.glob("model*.safetensors"):
        with safe_open(path, framework="pt") as file:
            # transformers saves a quantised model under its own names, whatever it is given.
            keys = {*names, *names.values()} & set(file.keys())
            stored |= {names.get(key, key): file.get_tensor(key) for key in keys}
    layers = dict(module.named_modules())
    for name, key in names.items():
        owner, _, own = name.rpartition(".")
        if key not in stored or owner not in layers:
            raise UsageError(
                f"The prefix in {folder} is incomplete or does not fit the model. Export it again."
            )
        parameter = nn.Parameter(stored[key].to(module.device, module.dtype, copy=True))
        layers[owner].register_parameter(own, parameter)
    module.set_attn_implementation(_ATTENDING)


@contextmanager
def prefix_of_seed(module: Any, tokenizer: Any, seed: int) -> Iterator[None]:
    """The prefix that ``seed`` would have started from, for a while."""
    parameters = prefix_parameters(module)
    saved = [parameter.detach().clone() for parameter in parameters]
    try:
        for layer, states in _activations(module, tokenizer, len(saved[0]), seed).items():
            for name, state in zip(_NAMES, states, strict=True):
                getattr(layer, name).data.copy_(state)
        yield
    finally:
        for parameter, value in zip(parameters, saved, strict=True):
            parameter.data.copy_(value)


@torch.no_grad()
def _activations(module: Any, tokenizer: Any, length: int, seed: int) -> Activations:
    """Each layer's keys and values, as (tokens, heads × size). Leaves the prefix switched on."""
    size = min(len(tokenizer), architecture.vocabulary_size(module.config))
    tokens = np.random.default_rng(seed).choice(ordinary_tokens(tokenizer, size), (1, length))
    run = partial(module, input_ids=torch.from_numpy(tokens).to(module.device), return_dict=True)
    stock = None if has_prefix(module.config) else run().logits[0]
    seen: Activations = {}
    _register(_RECORDING, partial(_record, seen))
    try:
        module.set_attn_implementation(_RECORDING)
        logits = run().logits[0]
        if not seen:
            raise NotImplementedError("it has no attention that transformers lets others replace")
        if stock is not None and stock.isfinite().all() and not agree(logits, stock, module.dtype):
            raise NotImplementedError("its attention is not the plain scaled dot product")
        module.set_attn_implementation(_ATTENDING)
    except Exception as error:  # a model that does not fit may fail in any way
        if is_out_of_memory(error):
            raise
        raise UsageError(
            f"Prefix tuning does not fit {type(module).__name__}: {error}. "
            'Use trainable = "lora", or choose another --model.'
        ) from error
    finally:
        _register(_RECORDING, _attend)  # lets go of the model
    return seen


def _record(
    seen: Activations,
    layer: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *args: Any,
    **options: Any,
) -> tuple[Tensor, None]:
    if layer in seen:
        raise NotImplementedError("its layers share one attention module")
    keys, values = (states[0].transpose(0, 1).flatten(1).clone() for states in (key, value))
    seen[layer] = keys.contiguous(), values.contiguous()
    return _attend(None, query, key, value, *args, **options)


def _attend(
    layer: nn.Module | None,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    scaling: float | None = None,
    **options: Any,
) -> tuple[Tensor, None]:
    """Attention for padded batches and generation. The prefix stays out of the cache."""
    require_plain(options)
    length = key.shape[2]
    key, value = with_prefix(layer, key, value)
    if attention_mask is not None:
        attention_mask = pad(attention_mask[..., :length], (key.shape[2] - length, 0))
    output = scaled_dot_product_attention(
        query, key, value, attention_mask, scale=scaling, enable_gqa=query.shape[1] != key.shape[1]
    )
    return output.transpose(1, 2).contiguous(), None


def _register(name: str, attention: Callable[..., Any]) -> None:
    AttentionInterface.register(name, attention)
    # This mask is additive, and is never left out for being merely causal.
    AttentionMaskInterface.register(name, AttentionMaskInterface()["eager"])


_register(_ATTENDING, _attend)

"""A classifier's head: the one that a checkpoint has, or a new one from the seed."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from zobench.errors import UsageError
from zobench.models.fast.forward import SEPARATOR_KEY
from zobench.tasks.kinds import label_key


def has_head(config: Any) -> bool:
    return any(name.endswith("ForSequenceClassification") for name in config.architectures or ())


def fit_config(config: Any, tokenizer: Any, classes: Sequence[str]) -> None:
    if not has_head(config):
        config.id2label = dict(enumerate(classes))
        config.label2id = {name: number for number, name in enumerate(classes)}
    if getattr(config, "pad_token_id", None) is None:
        # A causal model's head reads the last token that is not this one.
        spare = (tokenizer.pad_token_id, tokenizer.eos_token_id)
        config.pad_token_id = next((token for token in spare if token is not None), None)
    if "token_type_ids" in tokenizer.model_input_names and tokenizer.sep_token_id is not None:
        setattr(config, SEPARATOR_KEY, tokenizer.sep_token_id)


def columns_of(config: Any, classes: Sequence[str]) -> tuple[int, ...]:
    """The head's output for each class: by name where it has that name, and the rest in order."""
    own = [label_key(config.id2label[number]) for number in range(config.num_labels)]
    if has_head(config) and len(own) != len(classes):
        raise UsageError(
            f"The model's head has {len(own)} outputs, and the task {len(classes)} classes. "
            "Choose a model without a head, or a task that fits."
        )
    wanted = list(map(label_key, classes))
    others = (number for number, name in enumerate(own) if name not in wanted)
    return tuple(own.index(name) if name in own else next(others) for name in wanted)


def is_matched_in_part(config: Any, classes: Sequence[str]) -> bool:
    own = {label_key(name) for name in config.id2label.values()}
    is_in_order = columns_of(config, classes) == tuple(range(len(classes)))
    return own != set(map(label_key, classes)) and not is_in_order


def head_parameters(module: Any) -> dict[str, nn.Parameter]:
    """All that comes after the last layer, so also a pooler."""
    body = f"{module.base_model_prefix}."
    named = module.named_parameters()
    return {name: p for name, p in named if not name.startswith(body) or ".pooler." in name}


@torch.no_grad()
def seed_head(module: Any, absent: set[str], seed: int) -> None:
    """As transformers would, but alike on every device. Their names leave ``absent``."""
    generator = torch.Generator().manual_seed(seed)
    for name, parameter in head_parameters(module).items():
        if name in absent and not has_head(module.config):
            absent.discard(name)
            drawn = torch.randn(parameter.shape, generator=generator)
            parameter.copy_(drawn * (0.02 if parameter.ndim > 1 else 0.0))

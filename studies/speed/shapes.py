"""Randomly initialised models of the published shapes. Speed does not depend on the values."""

from pathlib import Path
from typing import Any

import torch
import transformers

from zobench.kernels.backends import backend_for
from zobench.kernels.expr import gaussian
from zobench.kernels.space import Space
from zobench.models.quiet import quiet_transformers


def _opt(width: int, layers: int, heads: int) -> Any:
    return transformers.OPTConfig(
        hidden_size=width, ffn_dim=4 * width, num_hidden_layers=layers, num_attention_heads=heads
    )


def _roberta(width: int, layers: int, heads: int) -> Any:
    return transformers.RobertaConfig(
        hidden_size=width,
        intermediate_size=4 * width,
        num_hidden_layers=layers,
        num_attention_heads=heads,
        max_position_embeddings=514,
        type_vocab_size=1,
    )


SHAPES = {
    "roberta-narrow": _roberta(16, 1, 1),
    "roberta-large": _roberta(1024, 24, 16),
    "opt-narrow": _opt(16, 1, 1),
    "opt-tiny": _opt(128, 2, 4),
    "opt-125m": _opt(768, 12, 12),
    "opt-1.3b": _opt(2048, 24, 32),
    "opt-13b": _opt(5120, 40, 40),
}


def empty_model(shape: str) -> Any:
    config = SHAPES[shape]
    is_masked = config.model_type == "roberta"
    model_class = transformers.RobertaForMaskedLM if is_masked else transformers.OPTForCausalLM
    with torch.device("meta"):
        return model_class(config)


def random_model(shape: str, tokenizer: str, home: Path) -> Path:
    """A transformers folder, named so that nobody takes it for the pretrained model."""
    folder = home / f"random-{shape}"
    if folder.exists():
        return folder
    model = empty_model(shape).half().to_empty(device="cpu")
    model.tie_weights()
    tensors = [parameter.detach() for parameter in model.parameters()]
    space = Space.of(tensors, backend_for)
    space.sweep({space.wrap(tensors): gaussian(0) * 0.02})
    for module in model.modules():
        if isinstance(module, torch.nn.LayerNorm):
            module.reset_parameters()
    with quiet_transformers():
        model.save_pretrained(folder)
        # OPT has RoBERTa's vocabulary.
        transformers.RobertaTokenizer.from_pretrained(tokenizer).save_pretrained(folder)
    return folder

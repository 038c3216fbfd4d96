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


SHAPES = {
    "roberta-large": transformers.RobertaConfig(
        hidden_size=1024,
        intermediate_size=4096,
        num_hidden_layers=24,
        num_attention_heads=16,
        max_position_embeddings=514,
        type_vocab_size=1,
    ),
    "opt-tiny": _opt(128, 2, 4),
    "opt-125m": _opt(768, 12, 12),
    "opt-1.3b": _opt(2048, 24, 32),
}


def random_model(shape: str, tokenizer: str, home: Path) -> Path:
    """A transformers folder, named so that nobody takes it for the pretrained model."""
    folder, config = home / f"random-{shape}", SHAPES[shape]
    if folder.exists():
        return folder
    is_masked = config.model_type == "roberta"
    with torch.device("meta"):
        model = (transformers.RobertaForMaskedLM if is_masked else transformers.OPTForCausalLM)(
            config
        )
    model = model.half().to_empty(device="cpu")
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

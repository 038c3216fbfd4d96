"""Loading a located model for training, and writing it back as a transformers folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from zobench.errors import UsageError
from zobench.models.causal import CausalScorer
from zobench.models.encoding import Encoder
from zobench.models.forward import Forward
from zobench.models.locate import ModelSource
from zobench.models.pretrained import read_module, read_tokenizer_and_config
from zobench.models.quiet import quiet_transformers
from zobench.models.scorer import Scorer, WordScorer
from zobench.models.self_check import checked_forward
from zobench.models.settings import ModelSettings
from zobench.models.similarity import SimilarityScorer
from zobench.models.trainable import choose_trainable, merged_state, require_peft
from zobench.tasks.example import Scoring, TaskData

__all__ = ["LoadedModel", "ModelSettings", "check_examples", "load"]


@dataclass(frozen=True, eq=False)
class LoadedModel:
    module: Any
    """The stock transformers model, in evaluation mode."""
    tokenizer: Any
    settings: ModelSettings
    forward: Forward
    """The fast forward pass. Its ``shortcuts`` say what holds for this model."""

    def trainable(self) -> dict[str, nn.Parameter]:
        """The parameters to train, in the model's order. Tied ones appear once."""
        named = self.module.named_parameters()
        return {name: parameter for name, parameter in named if parameter.requires_grad}

    def scorer(self, scoring: Scoring, reference: "LoadedModel | None" = None) -> Scorer:
        """An encoder takes the descriptions' embeddings from ``reference``, or else from itself."""
        encoder = _encoder(self.tokenizer, self.module.config, self.settings, scoring)
        if scoring.kind == "encoder":
            return SimilarityScorer(self.forward, encoder, (reference or self).forward)
        return (CausalScorer if scoring.kind == "causal" else WordScorer)(self.forward, encoder)

    def save_pretrained(self, folder: Path | str) -> None:
        """Write an ordinary transformers folder with the tokenizer, and with adapters merged."""
        state = merged_state(self.module)
        if not getattr(self.module.config, "tie_word_embeddings", True):
            # An untied model loads each name by itself, even the head's aliased bias.
            seen = set()
            for name, tensor in state.items():
                if tensor.data_ptr() in seen:
                    state[name] = tensor.clone()
                seen.add(tensor.data_ptr())
        Path(folder).mkdir(parents=True, exist_ok=True)
        with quiet_transformers():
            self.module.save_pretrained(folder, state_dict=state)
            self.tokenizer.save_pretrained(folder)


def load(source: ModelSource, settings: ModelSettings, seed: int) -> LoadedModel:
    """Load the weights. ``seed`` determines the initial LoRA adapters and nothing else."""
    device = _device(settings.device)
    require_peft(settings)
    tokenizer, config = read_tokenizer_and_config(source, settings)
    forked = [device] if device.type == "cuda" else []
    with quiet_transformers(), torch.random.fork_rng(devices=forked):
        module = read_module(source, settings, config, device)
        choose_trainable(module, settings, seed)
        module.eval()
        forward = checked_forward(module, settings.kind, tokenizer.all_special_ids)
    return LoadedModel(module, tokenizer, settings, forward)


def check_examples(source: ModelSource, settings: ModelSettings, data: TaskData) -> None:
    """Raise the errors that tokenising ``data`` for this model would, without loading weights."""
    require_peft(settings)
    encoder = _encoder(*read_tokenizer_and_config(source, settings), settings, data.scoring)
    for examples in (data.train, data.dev, data.test):
        encoder.encode(examples)


def _encoder(tokenizer: Any, config: Any, settings: ModelSettings, scoring: Scoring) -> Encoder:
    if scoring.kind != settings.kind:
        raise UsageError(
            f"Task {scoring.task} is written for {scoring.kind} models, but the model is loaded "
            f"as {settings.kind}. Choose a task of the suite's kind."
        )
    return Encoder(tokenizer, config, scoring, settings.bos_token_id)


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise UsageError(f"Unknown device {name!r}. Use cpu, cuda or cuda:N.") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise UsageError(f"torch finds no device {name} on this machine. Use --device cpu.")
    return device

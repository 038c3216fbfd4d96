"""Random models of the published shapes, and generated rows. Speed does not depend on values."""

import itertools
import json
import string
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers, processors

from zobench.models.internals import quiet_transformers

# Width, layers and attention heads.
SHAPES = {
    "roberta-narrow": (16, 1, 1),
    "roberta-tiny": (64, 2, 4),
    "roberta-large": (1024, 24, 16),
    "opt-narrow": (16, 1, 1),
    "opt-tiny": (64, 2, 4),
    "opt-small": (128, 2, 4),
    "opt-125m": (768, 12, 12),
    "opt-1.3b": (2048, 24, 32),
    "opt-13b": (5120, 40, 40),
}
# About the mean number of tokens in each task's texts. The suites differ in their SST-2.
_TOKENS = {
    ("roberta", "sst2"): {"sentence": 23},
    ("opt", "sst2"): {"sentence": 12},
    ("opt", "boolq"): {"passage": 125, "question": 10},
}
_WORDS = ["".join(pair) for pair in itertools.product(string.ascii_lowercase, repeat=2)]
_ROWS = 320


@dataclass(frozen=True)
class StandIn:
    """A model of ``shape`` and rows for its suite's timed tasks, in ``home``."""

    shape: str
    home: Path

    @property
    def suite(self) -> str:
        return self.shape.partition("-")[0]

    @property
    def tasks(self) -> list[str]:
        return [task for suite, task in _TOKENS if suite == self.suite]

    @property
    def model(self) -> Path:
        return self.home / f"random-{self.shape}"

    @property
    def data_dir(self) -> Path:
        return self.home / f"{self.suite}-rows"

    def write(self, device: str, small_vocabulary: bool = False) -> int:
        """Returns the number of weights."""
        tokenizer = _tokenizer()
        options = {"vocab_size": len(tokenizer)} if small_vocabulary else {}
        for task in self.tasks:
            _write_rows(self.data_dir / task, _TOKENS[self.suite, task])
        return write_random_model(self.shape, tokenizer, self.model, device, **options)


def empty_model(shape: str, **options: Any) -> Any:
    width, layers, heads = SHAPES[shape]
    options |= {"hidden_size": width, "num_hidden_layers": layers, "num_attention_heads": heads}
    with torch.device("meta"):
        if shape.startswith("opt"):
            return transformers.OPTForCausalLM(transformers.OPTConfig(ffn_dim=4 * width, **options))
        options |= {"max_position_embeddings": 514, "type_vocab_size": 1}
        config = transformers.RobertaConfig(intermediate_size=4 * width, **options)
        return transformers.RobertaForMaskedLM(config)


def write_random_model(
    shape: str, tokenizer: Any, folder: Path, device: str = "cpu", **options: Any
) -> int:
    """An ordinary transformers folder. Returns the number of weights."""
    model = empty_model(shape, **options).half().to_empty(device=device)
    model.tie_weights()
    generator = torch.Generator(device).manual_seed(0)
    for parameter in model.parameters():
        parameter.detach().uniform_(-0.035, 0.035, generator=generator)
    for module in model.modules():
        if isinstance(module, torch.nn.LayerNorm):
            module.reset_parameters()
    with quiet_transformers():
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
    return sum(parameter.numel() for parameter in model.parameters())


def _tokenizer() -> Any:
    """One token for each generated word, and for each word of the timed tasks' prompts."""
    specials = {"bos": "<s>", "pad": "<pad>", "eos": "</s>", "unk": "<unk>", "mask": "<mask>"}
    words = [*_WORDS, "terrible", "great", "Yes", "No", "It", "was", ".", "?"]
    tokens = [*specials.values(), "Ċ", *words, *(f"Ġ{word}" for word in words)]
    backend = Tokenizer(models.WordLevel({t: i for i, t in enumerate(tokens)}, "<unk>"))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.post_processor = processors.TemplateProcessing(
        single="<s> $A </s>", special_tokens=[("<s>", 0), ("</s>", 2)]
    )
    named = {f"{role}_token": token for role, token in specials.items()}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend, **named)


def _write_rows(folder: Path, tokens: dict[str, int]) -> None:
    random = np.random.default_rng(0)

    def text(mean: int) -> str:
        return " ".join(random.choice(_WORDS, 3 + round(random.gamma(5, (mean - 3) / 5))))

    folder.mkdir(parents=True, exist_ok=True)
    for split in ("train", "validation"):
        rows = (
            {name: text(mean) for name, mean in tokens.items()} | {"label": number % 2}
            for number in range(_ROWS)
        )
        (folder / f"{split}.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))

"""Loading a located model for training, and writing it back as a transformers folder."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn

from zobench.errors import UsageError
from zobench.kernels.matmul import choose_matmul, true_float32
from zobench.models.adapters.prefix import has_prefix, prefix_of_seed
from zobench.models.adapters.trainable import choose_trainable, require_peft
from zobench.models.fast.forward import Forward
from zobench.models.fast.self_check import checked_forward
from zobench.models.files.reading import dtype_warning, read_module, read_tokenizer_and_config
from zobench.models.files.writing import write_model
from zobench.models.internals import quiet_transformers
from zobench.models.locate import ModelSource
from zobench.models.scoring.encoding import Encoder, encoded
from zobench.models.scoring.scorer import Scorer, scorer_class
from zobench.models.settings import ModelSettings
from zobench.tasks.example import Example, Scoring, TaskData

__all__ = ["LoadedModel", "ModelSettings", "check_examples", "load"]


@dataclass(frozen=True, eq=False)
class LoadedModel:
    module: Any
    """The stock transformers model, in evaluation mode."""
    tokenizer: Any
    settings: ModelSettings
    forward: Forward
    """The fast forward pass. Its ``shortcuts`` say what holds for this model."""
    _settled: dict[Any, Forward] = field(default_factory=dict, repr=False)

    def trainable(self) -> dict[str, nn.Parameter]:
        """The parameters to train, in the model's order. Tied ones appear once."""
        named = self.module.named_parameters()
        return {name: parameter for name, parameter in named if parameter.requires_grad}

    def scorer(
        self,
        scoring: Scoring,
        reference: "LoadedModel | None" = None,
        check_rows: Sequence[Example] = (),
    ) -> Scorer:
        """An encoder takes the descriptions' embeddings from ``reference``, or else from itself.

        With ``check_rows``, the shortcuts are settled on those examples, alike for every seed.
        """
        encoder = _encoder(self.tokenizer, self.module.config, self.settings, scoring)
        task = scoring, tuple(check_rows)
        forward = self._settled.get(task, self.forward)
        scorer = scorer_class(scoring)(forward, encoder, (reference or self).forward)
        if task in self._settled:
            scorer.settle(())
        elif check_rows:
            with _as_for_every_seed(self.module, self.tokenizer):
                scorer.settle(check_rows)
            self._settled[task] = scorer.forward
        return scorer

    def save_pretrained(self, folder: Path | str) -> None:
        """Write an ordinary transformers folder with the tokenizer, and with adapters merged.

        It is loaded again, and ``ExportError`` is raised if it then gives other outputs.
        """
        write_model(self.module, self.tokenizer, self.settings, Path(folder))


def load(source: ModelSource, settings: ModelSettings, seed: int) -> LoadedModel:
    """Load the weights. ``seed`` determines only the initial adapters, prefix or head."""
    device = _device(settings.device)
    require_peft(settings)
    tokenizer, config = read_tokenizer_and_config(source, settings)
    if warning := dtype_warning(source, settings, config):
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    choose_matmul(settings.matmul, device)
    forked = [device] if device.type == "cuda" else []
    with quiet_transformers(), torch.random.fork_rng(devices=forked), true_float32():
        module = read_module(source, settings, config, device, seed)
        choose_trainable(module, tokenizer, settings, seed)
        module.eval()
        with _as_for_every_seed(module, tokenizer):
            forward = checked_forward(module, settings.kind, tokenizer)
    return LoadedModel(module, tokenizer, settings, forward)


@contextmanager
def _as_for_every_seed(module: Any, tokenizer: Any) -> Iterator[None]:
    """Adapters start as no change at all, but a prefix would let a seed decide a close check."""
    with ExitStack() as stack:
        if has_prefix(module.config):
            stack.enter_context(quiet_transformers())
            stack.enter_context(prefix_of_seed(module, tokenizer, 0))
        yield


def check_examples(source: ModelSource, settings: ModelSettings, data: TaskData) -> list[str]:
    """Raise the errors that tokenising ``data`` for this model would, and return any warnings."""
    require_peft(settings)
    encoder = encoder_for(source, settings, data.scoring)
    rows = [row for split in (data.train, data.dev, data.test) for row in encoded(encoder, split)]
    if not (cut := sum(row.is_cut for row in rows)):
        return []
    is_models = encoder.max_length < data.scoring.max_length
    fix = "The model takes no more" if is_models else "Raise the task's max_length"
    return [
        f"{data.scoring.task}: {cut:,} of a seed's {len(rows):,} rows are longer than "
        f"{encoder.max_length:,} tokens, and are cut. {fix}."
    ]


def encoder_for(source: ModelSource, settings: ModelSettings, scoring: Scoring) -> Encoder:
    """Without loading any weights."""
    return _encoder(*read_tokenizer_and_config(source, settings), settings, scoring)


def _encoder(tokenizer: Any, config: Any, settings: ModelSettings, scoring: Scoring) -> Encoder:
    if scoring.kind != settings.kind:
        raise UsageError(
            f"Task {scoring.task} is written for {scoring.kind} models, but the model is loaded "
            f"as {settings.kind}. Choose a task of the suite's kind."
        )
    encoder_class = scorer_class(scoring).encoder_class
    return encoder_class(tokenizer, config, scoring, settings.bos_token_id, settings.chat_template)


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise UsageError(f"Unknown device {name!r}. Use cpu, cuda or cuda:N.") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise UsageError(f"torch finds no device {name} on this machine. Use --device cpu.")
    return device

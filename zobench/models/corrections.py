"""What decides a task's results beyond the suite's keys and the files' fingerprints."""

import functools
import hashlib
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import torch

from zobench.migrations import is_thin
from zobench.models.adapters.head import is_matched_in_part
from zobench.models.adapters.trainable import is_for_other_media
from zobench.models.architecture import pooling_of
from zobench.models.files import layout
from zobench.models.files.layout import ModelSource
from zobench.models.files.reading import auto_class, read_tokenizer_and_config
from zobench.models.internals import quiet_transformers
from zobench.models.loading import encoder_for
from zobench.models.scoring.encoding import usable_rows
from zobench.models.scoring.generation import shared_newlines
from zobench.models.settings import ModelSettings
from zobench.tasks.example import Example, Scoring


def corrections(
    source: ModelSource, settings: ModelSettings, scoring: Scoring, rows: Sequence[Example] = ()
) -> list[str]:
    """Names that keep these results apart from an earlier release's, found without the weights.

    It is empty wherever that computed the same, so that those runs keep their ids.
    """
    tokenizer, config = read_tokenizer_and_config(source, settings)
    found = []
    if scoring.metric == "f1" and scoring.stop is None and shared_newlines(tokenizer, config):
        found.append("answers end at any line break")
    if _has_other_media(config, settings):
        found.append("only the text model is trained")
    if settings.chat_template or any(row.turns for row in rows):
        # The model's fingerprint leaves the template out, since most runs do not read it.
        found.append(hashlib.sha256(repr(tokenizer.chat_template).encode()).hexdigest())
    encoder = encoder_for(source, settings, scoring)
    usable_rows(encoder.encode, rows)
    if encoder.moved_a_boundary:
        found.append("an option's tokens hold none of the prompt")
    if encoder.cut_a_middle:
        found.append("long fields lose their middle")
    if scoring.reward:
        found.append("a reward sees special tokens")
    if pooling_of(config) != "mean":
        found.append(pooling_of(config))
    if scoring.classes and is_matched_in_part(config, scoring.classes):
        found.append("outputs are matched by name where they have one")
    names = set(getattr(tokenizer, "vocab_files_names", {}).values()) - set(layout.SMALL_FILES)
    names |= set(tokenizer.init_kwargs.get("fast_tokenizer_files", ()))
    if others := [path for name in names if (path := source.tokenizer_folder / name).is_file()]:
        found.append(layout.fingerprint(others))
    return found


def _has_other_media(config: Any, settings: ModelSettings) -> bool:
    if not any(map(is_for_other_media, config.to_dict())):
        return False
    # For some such checkpoints transformers builds the text model alone.
    outline = without_weights(config, settings)
    return any(is_for_other_media(name) for name, _ in outline.named_parameters())


def without_weights(config: Any, settings: ModelSettings) -> Any:
    """The model that loading would give, with shapes and names but no memory."""
    with quiet_transformers(), torch.device("meta"):
        return auto_class(settings.kind).from_config(
            config, trust_remote_code=settings.trust_remote_code
        )


@functools.lru_cache(maxsize=4)
def may_train_thin_matrix(source: ModelSource, settings: ModelSettings) -> bool:
    """False if no trainable matrix has a single row or column."""
    if settings.trainable not in ("all", "pattern"):
        return settings.trainable != "lora" or settings.lora_rank == 1
    _, config = read_tokenizer_and_config(source, settings)
    try:
        module = without_weights(config, settings)
    except Exception:  # some architectures compute with their weights as they are built
        return True
    return any(
        is_thin(parameter.shape)
        and any(fnmatchcase(name, pattern) for pattern in settings.train_patterns or ["*"])
        and not any(fnmatchcase(name, pattern) for pattern in settings.freeze_patterns)
        for name, parameter in module.named_parameters(remove_duplicate=False)
    )

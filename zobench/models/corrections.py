"""What decides a task's results beyond the suite's keys and the files' fingerprints."""

import hashlib
from collections.abc import Sequence
from typing import Any

from zobench.models.adapters.trainable import is_for_other_media
from zobench.models.files import layout
from zobench.models.files.outline import without_weights
from zobench.models.files.reading import read_tokenizer_and_config
from zobench.models.loading import encoder_for
from zobench.models.locate import ModelSource
from zobench.models.scoring.encoding import usable_rows
from zobench.models.scoring.stops import shared_newlines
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

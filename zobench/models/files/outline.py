"""What can be told of a model's trainable tensors without loading its weights."""

import functools
from fnmatch import fnmatchcase
from typing import Any

import torch

from zobench.estimators.core.algorithm_version import is_thin
from zobench.models.files.reading import auto_class, read_tokenizer_and_config
from zobench.models.files.source import ModelSource
from zobench.models.quiet import quiet_transformers
from zobench.models.settings import ModelSettings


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

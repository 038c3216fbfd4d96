"""Finding out, once per loaded model, which shortcuts give the stock model's outputs."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from zobench.models import architecture
from zobench.models.forward import Forward, Shortcuts
from zobench.tasks.example import Kind

# The error allowed, relative to the outputs' spread: rounding differs with the batch's shape.
_TOLERANCE = {torch.float16: 2e-2, torch.bfloat16: 1e-1}
_FULL_PRECISION_TOLERANCE = 2e-4
_NEEDS = {"head_words": "head_positions", "last_layer": "packing"}


@torch.no_grad()
def checked_forward(module: Any, kind: Kind, special_ids: list[int]) -> Forward:
    """The fastest forward pass that agrees with the stock one on a few made-up sequences."""
    sequences = _probe_sequences(module.config, special_ids)
    ends = np.array([len(sequence) - 1 for sequence in sequences])
    picks = (np.tile(np.arange(len(sequences)), 2), np.concatenate([ends, ends // 2]))
    expected = Forward(module, kind, Shortcuts()).prepare(sequences, picks)().float()
    tolerance = _TOLERANCE.get(module.dtype, _FULL_PRECISION_TOLERANCE)
    allowed = tolerance * expected.std()
    words = None if kind == "encoder" else sequences[0].tolist()
    if words is not None:
        expected = expected[:, words]

    def holds(shortcuts: Shortcuts) -> bool:
        try:
            found = Forward(module, kind, shortcuts).prepare(sequences, picks, words)()
        except torch.OutOfMemoryError:
            raise
        except Exception:  # a model that a shortcut does not fit may fail in any way
            return False
        if found.shape != expected.shape:
            return False
        return bool((found.float() - expected).square().mean().sqrt() <= allowed)

    names = _conceivable(module, kind)
    shortcuts = Shortcuts(**dict.fromkeys(names, True))
    if not (holds(shortcuts) and holds(replace(shortcuts, packing=False))):
        shortcuts = Shortcuts()
        for name in names:
            trial = replace(shortcuts, **{name: True})
            if getattr(trial, _NEEDS.get(name, name)) and holds(trial):
                shortcuts = trial
    dropped = tuple(name for name in names if name not in shortcuts.names())
    return Forward(module, kind, shortcuts, dropped)


def _conceivable(module: Any, kind: Kind) -> list[str]:
    """The shortcuts to try, without those whose failure a short probe could miss."""
    names = ["padding"]
    head = None if kind == "encoder" else module.get_output_embeddings()
    if head is not None:
        names.append("head_positions")
    # An adapter on the head changes nothing until it has been trained.
    if type(head) is nn.Linear:
        names.append("head_words")
    layer_types = getattr(module.config.get_text_config(), "layer_types", None) or ()
    if set(layer_types) <= {"full_attention", "sliding_attention"}:
        names += ["packing"] if kind == "encoder" else ["packing", "last_layer"]
    return names


def _probe_sequences(config: Any, special_ids: list[int]) -> list[np.ndarray]:
    """Three lengths, two of them with a common prefix, all short enough to be packed."""
    size = architecture.vocabulary_size(config)
    ordinary = np.setdiff1d(np.arange(min(size, 2000)), special_ids)
    limit = min(
        architecture.position_limit(config) or 9, architecture.full_attention_length(config)
    )
    first, second, third = np.random.default_rng(0).choice(
        ordinary, (3, int(max(min(9, limit), 1)))
    )
    return [first, np.concatenate([first[:2], second[2:-2]]), third[:4]]

"""Finding out which shortcuts give the outputs of the stock model on one sequence at a time.

A loaded model is checked on made-up sequences, and each scorer narrows that on its task's rows.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from zobench.errors import UsageError
from zobench.kernels.cuda.graphs import GraphError, Graphs
from zobench.kernels.matmul import true_float32
from zobench.kernels.torch_internals import is_out_of_memory
from zobench.models import architecture
from zobench.models.agreement import agree, is_sound, made_up_sequences
from zobench.models.fast.attention import UnsupportedAttentionError
from zobench.models.fast.forward import FastPaths, Forward, OutputPositions
from zobench.models.fast.recorded import RecordedForward
from zobench.models.internals import quiet_transformers
from zobench.tasks.kinds import KINDS, Kind

_NEEDS = {
    "padding": "batching",
    "head_words": "head_positions",
    "last_layer": "packing",
    "graphs": "packing",
    "batched_generation": "cached_generation",
}
GENERATION_SHORTCUTS = ("cached_generation", "batched_generation")
# Beside the label words: two logits alone would not tell rounding from a fault.
_OTHER_WORDS = 64
_DIFFERENT = "the outputs differ from the stock model's"


class Request(NamedTuple):
    """The arguments of ``Forward.prepare``."""

    sequences: Sequence[np.ndarray]
    output_positions: OutputPositions
    words: Sequence[int] | None = None
    examples: Sequence[int] | None = None

    def part(self, members: Sequence[int]) -> "Request":
        """The request for some sequences alone, with its output positions in their order."""
        own = [self.output_positions[1][self.output_positions[0] == member] for member in members]
        owners = np.repeat(np.arange(len(own)), [len(positions) for positions in own])
        return Request([self.sequences[m] for m in members], (owners, np.hstack(own)), self.words)


def checked_forward(module: Any, kind: Kind, tokenizer: Any) -> Forward:
    """The fastest forward pass that agrees with the stock one on a few made-up sequences."""
    sequences = made_up_sequences(module.config, tokenizer)
    ends = np.array([len(sequence) - 1 for sequence in sequences])
    output_positions = (np.tile(np.arange(len(sequences)), 2), np.concatenate([ends, ends // 2]))
    words = sequences[0].tolist() if KINDS[kind].has_head else None
    hopeful = Forward(module, kind, FastPaths(**dict.fromkeys(_candidates(module, kind), True)))
    forward = checked_on(hopeful, [Request(sequences, output_positions, words)], padded_too=True)
    # Packing could not have held for such a model.
    if (
        KINDS[kind].is_causal
        and not forward.shortcuts.packing
        and _reads_ahead(forward, sequences[0])
    ):
        raise UsageError(
            f"{type(module).__name__} is not causal: its outputs depend on later tokens, so it can "
            "see the options that it scores. Choose another --model."
        )
    return forward


@torch.no_grad()
def checked_on(forward: Forward, requests: Sequence[Request], padded_too: bool = False) -> Forward:
    """``forward`` without the shortcuts that change what these requests give.

    ``padded_too`` also tries them as padded batches where they would be packed.
    """
    with true_float32(), quiet_transformers():
        requests = [_with_other_words(request, forward) for request in requests]
        expected = [stock_outputs(forward, request) for request in requests]
        if not all(is_sound(outputs) for each in expected for outputs in each):
            return forward  # the weights or their type are at fault, and the loss will show it

        def holds(trial: Forward) -> bool:
            routes = [trial]
            if padded_too and trial.shortcuts.packing:
                routes.append(_trial(trial, replace(trial.shortcuts, packing=False)))
            if trial.shortcuts.graphs:
                routes.append(RecordedForward(trial, Graphs(trial.device, strict=True)))
            return all(
                agree(found, wanted, forward.module.dtype, KINDS[forward.kind].is_pooled)
                for route in routes
                for request, outputs in zip(requests, expected, strict=True)
                for found, wanted in _pairs(route, request, outputs)
            )

        names = [name for name in forward.shortcuts.names() if name not in GENERATION_SHORTCUTS]
        return narrowed(forward, names, holds)


def warn_of_dropped(dropped: dict[str, str]) -> None:
    for reason in dict.fromkeys(dropped.values()):
        names = [name for name in dropped if dropped[name] == reason]
        noun = "shortcut" if len(names) == 1 else "shortcuts"
        warnings.warn(
            f"The model runs without the {noun} {', '.join(names)} "
            f"({reason}). Results are the stock model's, but come more slowly.",
            RuntimeWarning,
            stacklevel=2,
        )


def narrowed(forward: Forward, names: list[str], holds: Callable[[Forward], bool]) -> Forward:
    """Keep all of ``names`` if they hold together. Otherwise add those that hold, in order."""

    def fault(shortcuts: FastPaths) -> str | None:
        try:
            return None if holds(_trial(forward, shortcuts)) else _DIFFERENT
        except Exception as error:  # a model that a shortcut does not fit may fail in any way
            if is_out_of_memory(error):
                raise
            if isinstance(error, UnsupportedAttentionError | GraphError):
                return str(error)
            return f"the model fails with {type(error).__name__}"

    shortcuts = replace(forward.shortcuts, **dict.fromkeys(names, True))
    dropped: dict[str, str] = {}
    if names and fault(shortcuts):
        shortcuts = replace(shortcuts, **dict.fromkeys(names, False))
        for name in names:
            trial = replace(shortcuts, **{name: True})
            if not getattr(trial, _NEEDS.get(name, name)):
                dropped[name] = dropped.get(_NEEDS[name], f"it needs {_NEEDS[name]}")
            elif reason := fault(trial):
                dropped[name] = reason
            else:
                shortcuts = trial
    return Forward(forward.module, forward.kind, shortcuts, forward.dropped | dropped)


@torch.no_grad()
def _reads_ahead(forward: Forward, sequence: np.ndarray) -> bool:
    other = np.concatenate([sequence[:1], sequence[:0:-1]])
    starts = Request([sequence, other], (np.arange(2), np.zeros(2, np.int64)))
    first, second = stock_outputs(forward, starts)
    return is_sound(first) and not agree(second, first, forward.module.dtype)


def _trial(forward: Forward, shortcuts: FastPaths) -> Forward:
    return Forward(forward.module, forward.kind, shortcuts, regardless_of_cost=True)


def stock_outputs(forward: Forward, request: Request) -> list[Tensor]:
    """For each sequence, the picked outputs of the stock model on that sequence alone."""
    stock = Forward(forward.module, forward.kind, FastPaths())
    parts = (request.part([index]) for index in range(len(request.sequences)))
    return [stock.prepare(*part)() for part in parts]


def _pairs(
    trial: Forward, request: Request, expected: list[Tensor]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each sequence's outputs beside the stock ones, by each route that a batch could take."""
    everyone = list(range(len(expected)))
    packable = [index for index in everyone if trial.packs(len(request.sequences[index]))]
    for members in [everyone, packable] if 0 < len(packable) < len(everyone) else [everyone]:
        found, wanted = trial.prepare(*request.part(members))(), [expected[m] for m in members]
        yield from zip(found.split([len(each) for each in wanted]), wanted, strict=True)


def _with_other_words(request: Request, forward: Forward) -> Request:
    if request.words is None or KINDS[forward.kind].is_pooled:
        return request
    size = architecture.vocabulary_size(forward.module.config)
    others = np.linspace(0, size - 1, _OTHER_WORDS, dtype=np.int64).tolist()
    return request._replace(words=[*request.words, *others])


def _candidates(module: Any, kind: Kind) -> list[str]:
    """The shortcuts to try, without those whose failure a short check could miss."""
    names = ["batching", "padding"]
    if KINDS[kind].is_pooled:  # its head finds each sequence by its row
        return names
    head = module.get_output_embeddings() if KINDS[kind].has_head else None
    if head is not None:
        names.append("head_positions")
    # An adapter on the head changes nothing until it has been trained.
    if type(head) is nn.Linear:
        names.append("head_words")
    layer_types = getattr(module.config.get_text_config(), "layer_types", None) or ()
    if set(layer_types) <= {"full_attention", "sliding_attention"}:
        names += ["packing", "last_layer"] if KINDS[kind].has_head else ["packing"]
        if module.device.type == "cuda":
            names.append("graphs")
    return names

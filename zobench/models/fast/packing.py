"""Laying sequences end to end, so that no matrix product is spent on padding.

Every part of a transformer but attention treats tokens one by one. So the model is given one long
row of real tokens, and only attention sees them as separate sequences again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_OPEN, _HIDDEN = np.float32(0), np.float32("-inf")


@dataclass(frozen=True)
class Group:
    """Sequences of similar length that attend in one call."""

    slots: Tensor
    """Flattened (sequence, position): the index of each token in the packed row."""
    count: int
    """The number of sequences."""
    bias: Tensor | None
    """Hides padded keys. Causal attention needs none, as padding comes last."""


@dataclass(frozen=True)
class Packing:
    input_ids: Tensor
    position_ids: Tensor
    causal: bool
    groups: list[Group]
    sources: Tensor
    """For each packed token, its place in the groups' concatenated outputs."""
    output_positions: Tensor
    """The packed tokens whose outputs are wanted."""
    one_query_each: bool
    """Whether the wanted tokens can attend alone: one per sequence of a single, ordered group."""
    owners: tuple[Tensor, Tensor] | None = None
    """If examples are kept apart: each packed token's example, and how many sequences hold it."""


class Layout(NamedTuple):
    tokens: np.ndarray
    """The packed row."""
    positions: np.ndarray
    slots: np.ndarray
    """For each sequence and position, the index of its token in the packed row."""
    real: np.ndarray
    """Which of the slots are no padding."""


def on_device(array: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if device.type == "cpu" else tensor.to(device, non_blocking=True)


def pad(sequences: Sequence[np.ndarray], filler: int) -> tuple[np.ndarray, np.ndarray]:
    """The sequences as a right-padded matrix, and where its real tokens are."""
    lengths = np.array([len(sequence) for sequence in sequences])
    real = np.arange(lengths.max()) < lengths[:, None]
    ids = np.full(real.shape, filler, dtype=np.int64)
    ids[real] = np.concatenate(sequences)
    return ids, real


def group_by_length(lengths: list[int], waste: float, capacity: float) -> list[list[int]]:
    """Indices in groups of at most ``capacity`` slots, at most ``waste`` of them padded."""
    slots = max(lengths) * len(lengths)
    if slots <= capacity and slots - sum(lengths) <= waste:
        return [list(range(len(lengths)))]
    groups: list[list[int]] = []
    width = padding = 0
    for index in sorted(range(len(lengths)), key=lengths.__getitem__, reverse=True):
        padding += width - lengths[index]
        if not groups or padding > waste or (len(groups[-1]) + 1) * width > capacity:
            groups.append([])
            width, padding = lengths[index], 0
        groups[-1].append(index)
    return [sorted(group) for group in groups]


def pack(
    sequences: Sequence[np.ndarray],
    output_positions: tuple[np.ndarray, np.ndarray],
    groups: list[list[int]],
    *,
    causal: bool,
    first_position: int,
    device: torch.device,
    dtype: torch.dtype,
    owners: np.ndarray | None = None,
) -> Packing:
    """Pack ``sequences`` in the ``groups`` that ``group_by_length`` gave.

    ``output_positions`` holds the sequence and the position of each wanted output. With
    ``owners``, a number for each sequence, only those of one number share any tokens.
    """
    tokens, positions, slots, real = layout = lay_out(sequences, causal, owners)
    whose = None if owners is None else owners_of_tokens(layout, owners, len(tokens), device)
    sources = np.empty(len(tokens), dtype=np.int64)
    packed_groups, start = [], 0
    for members in groups:
        own, filled = slots, real
        if len(groups) > 1:
            width = max(len(sequences[member]) for member in members)
            own, filled = slots[members, :width], real[members, :width]
        places = filled.ravel().nonzero()[0]
        sources[own[filled]] = start + places
        start += own.size
        bias = None
        if not causal and len(places) < own.size:
            bias = key_bias(filled, device, dtype)
        packed_groups.append(Group(on_device(own.ravel(), device), len(members), bias))
    return Packing(
        input_ids=on_device(tokens[None], device),
        position_ids=on_device(positions[None] + first_position, device),
        causal=causal,
        groups=packed_groups,
        sources=on_device(sources, device),
        output_positions=on_device(slots[output_positions], device),
        one_query_each=not causal
        and len(groups) == 1
        and output_positions[0].tolist() == groups[0],
        owners=whose,
    )


def owners_of_tokens(
    layout: Layout, owners: np.ndarray, size: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """`Packing.owners` for a row of ``size`` tokens. Spare ones belong to nobody."""
    numbers, used = np.full(size, -1), layout.slots[layout.real]
    numbers[used] = owners[layout.real.nonzero()[0]]
    return on_device(numbers, device), on_device(np.bincount(used, minlength=size), device)


def lay_out(
    sequences: Sequence[np.ndarray], causal: bool, owners: np.ndarray | None = None
) -> Layout:
    ids, real = pad(sequences, -1)
    if causal:
        # With its owner in each id's high bits, a token equals none of another example's.
        marked = ids if owners is None else ids + (owners[:, None] << 32)
        slots, tokens, positions = _share_prefixes(marked, real)
        return Layout(tokens & 0xFFFFFFFF, positions, slots, real)
    # A padded slot repeats the token before it, which attention then hides.
    return Layout(ids[real], real.nonzero()[1], real.cumsum().reshape(real.shape) - 1, real)


def key_bias(visible: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    return on_device(np.where(visible, _OPEN, _HIDDEN)[:, None, None, :], device).to(dtype)


def _share_prefixes(ids: np.ndarray, real: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Under causal attention equal prefixes have equal states, so each is packed only once."""
    # In dictionary order a sequence shares the most with the one before it.
    order = sorted(range(len(ids)), key=lambda index: ids[index].tobytes())
    ids, new = ids[order], real[order]
    new[1:] &= np.logical_or.accumulate(ids[1:] != ids[:-1], axis=1)
    slots = np.empty_like(ids)
    slots[order] = np.maximum.accumulate((new.cumsum().reshape(new.shape) - 1) * new, axis=0)
    return slots, ids[new], new.nonzero()[1]

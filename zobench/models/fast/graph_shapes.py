"""The few sizes that batches are padded to, since a graph is made for each."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch

from zobench.models.fast.packing import (
    Group,
    Layout,
    Packing,
    key_bias,
    on_device,
    owners_of_tokens,
)

MOST_SHAPES = 16
_MOST_FITTED = 12  # the others are for batches that are larger than any foreseen
_LEAST_GAIN = 0.01  # the share of all work that one more shape must save
_HEADROOM = 1.25
_MULTIPLE = 8  # of tokens, which tensor cores prefer
_SIDE_COST = 1 / 8  # of a slot in attention or of a picked output, roughly, against a token


class Shape(NamedTuple):
    """The sizes of one packed pass."""

    tokens: int
    sequences: int
    length: int
    output_positions: int
    words: int
    """0 if the whole output is wanted."""

    @classmethod
    def of(cls, layout: Layout, output_positions: int, words: Sequence[int] | None) -> Self:
        sequences, length = layout.slots.shape
        return cls(len(layout.tokens), sequences, length, output_positions, len(words or ()))

    @property
    def cost(self) -> float:
        return self.tokens + _SIDE_COST * (self.sequences * self.length + self.output_positions)

    def on_grid(self) -> "Shape":
        """The next of a few sizes, with a spare token and at most a sixteenth more."""
        tokens, sequences = _next_size(self.tokens + 1, 16, 32), _next_size(self.sequences, 8)
        outputs = _next_size(self.output_positions, 2)
        if self.output_positions == self.sequences or 2 * outputs > tokens:
            outputs = sequences if self.output_positions == self.sequences else tokens
        length = _next_size(self.length, 2, 16)
        return Shape(tokens, sequences, length, max(outputs, self.output_positions), self.words)

    def holds(self, need: "Shape") -> bool:
        return bool(self.words) == bool(need.words) and all(map(int.__ge__, self, need))


class ShapeSet:
    """Which shape a batch gets depends on that batch alone, so a resumed run has the same bits."""

    def __init__(self, likely: Sequence[Shape]) -> None:
        """Fitted to the ``likely`` needs, with one more shape that leaves room above all."""
        shapes = _fitted(np.array([_rounded(need) for need in likely]))
        for has_words in {bool(need.words) for need in likely}:
            needs = [need for need in likely if bool(need.words) == has_words]
            sizes = (math.ceil(size * _HEADROOM) for size in _envelope(np.array(needs)))
            shapes.append(_rounded(Shape(*sizes)))
        self.shapes = sorted(set(shapes), key=lambda shape: (shape.cost, shape))

    def holding(self, need: Shape) -> Shape:
        """The cheapest shape that holds ``need``, or else the dearest with some sizes doubled."""
        for shape in self.shapes:
            if shape.holds(need):
                return shape
        sizes = []
        for size, needed in zip(self.shapes[-1], need, strict=True):
            while size < needed:
                size = max(2 * size, 1)
            sizes.append(size if needed else 0)
        return Shape(*sizes)


def pack_to(
    shape: Shape,
    layout: Layout,
    output_positions: tuple[np.ndarray, np.ndarray],
    *,
    causal: bool,
    first_position: int,
    device: torch.device,
    dtype: torch.dtype,
    owners: np.ndarray | None = None,
) -> Packing:
    """Spare tokens, slots and outputs repeat the first token. No real token attends to them.

    With ``owners`` there must be a spare token, which belongs to no example.
    """
    count, width = layout.slots.shape
    slots = np.zeros((shape.sequences, shape.length), np.int64)
    real = np.zeros(slots.shape, bool)
    slots[:count, :width], real[:count, :width] = layout.slots, layout.real
    sources = np.zeros(shape.tokens, np.int64)
    sources[slots[real]] = np.flatnonzero(real)
    real[count:, 0] = True  # a spare sequence without any key would give NaN
    bias = None if causal else key_bias(real, device, dtype)
    in_order = shape.output_positions == shape.sequences and output_positions[0].tolist() == list(
        range(count)
    )
    wanted, whose = filled(slots[output_positions], shape.output_positions), None
    if owners is not None:
        wanted[len(output_positions[0]) :] = shape.tokens - 1
        whose = owners_of_tokens(layout, owners, shape.tokens, device)
    return Packing(
        input_ids=on_device(filled(layout.tokens, shape.tokens)[None], device),
        position_ids=on_device(
            filled(layout.positions + first_position, shape.tokens)[None], device
        ),
        causal=causal,
        groups=[Group(on_device(slots.ravel(), device), shape.sequences, bias)],
        sources=on_device(sources, device),
        output_positions=on_device(wanted, device),
        one_query_each=not causal and in_order,
        owners=whose,
    )


def filled(values: Sequence[int] | np.ndarray, size: int) -> np.ndarray:
    longer = np.full(size, values[0], np.int64)
    longer[: len(values)] = values
    return longer


def _next_size(size: int, per_octave: int, least_step: int = 1) -> int:
    step = max((1 << size.bit_length()) // (2 * per_octave), least_step)
    return -(-size // step) * step


def _fitted(needs: np.ndarray) -> list[Shape]:
    """Keep splitting the group of needs whose split saves most padding."""
    has_words = needs[:, -1] > 0
    groups = [group for group in (needs[has_words], needs[~has_words]) if len(group)]
    splits = [_best_split(group) for group in groups]
    least_saving = _LEAST_GAIN * _costs(needs).sum()
    while len(groups) < _MOST_FITTED:
        index = max(range(len(groups)), key=lambda index: splits[index][0])
        saving, *halves = splits[index]
        if saving < least_saving:
            break
        groups[index : index + 1] = halves
        splits[index : index + 1] = map(_best_split, halves)
    return [_envelope(group) for group in groups]


def _best_split(needs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The work saved, and the two groups."""
    best, counts = (0.0, needs, needs[:0]), np.arange(1, len(needs) + 1)
    for key in (_costs(needs), *needs.T):
        ordered = needs[key.argsort(kind="stable")]
        first, last = (
            counts * _costs(np.maximum.accumulate(each)) for each in (ordered, ordered[::-1])
        )
        savings = first[-1] - first[:-1] - last[-2::-1]
        if len(savings) and savings.max() > best[0]:
            cut = savings.argmax() + 1
            best = savings.max(), ordered[:cut], ordered[cut:]
    return best


def _costs(needs: np.ndarray) -> np.ndarray:
    return np.asarray(Shape(*needs.T).cost)


def _envelope(needs: np.ndarray) -> Shape:
    return Shape(*needs.max(0).tolist())


def _rounded(need: Shape) -> Shape:
    return need._replace(tokens=-(-need.tokens // _MULTIPLE) * _MULTIPLE)

"""The noise stream: its definition, and the plain torch version that fast paths must match.

Philox-4x32 (Salmon et al., SC 2011) turns the counter (block, tensor, 0) into four 32-bit words,
and Box-Muller turns those into four normals. A group of `GROUP` consecutive weights uses `LANES`
consecutive blocks: weight ``w * LANES + l`` of the group is normal ``w`` of block ``l``. Vector
units and GPU warps can then write whole rows without shuffling. Uniform noise is the top 24 bits of
the same words, in the same order.
"""

import hashlib
import math
import struct
from collections.abc import Callable

import torch

ROUNDS = 7
"""The fewest rounds with which Philox-4x32 passes BigCrush, according to its authors."""
MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_INCREMENTS = (0x9E3779B9, 0xBB67AE85)
LANES = 32
GROUP = 4 * LANES
WORD = 0xFFFFFFFF


def noise_key(seed: int, step: int, stream: int = 0) -> int:
    """A 63-bit Philox key. Hashing keeps neighbouring seeds, steps and streams unrelated."""
    digest = hashlib.blake2b(struct.pack("<Qqq", seed, step, stream), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def philox(counter: list[torch.Tensor], key: int, rounds: int = ROUNDS) -> list[torch.Tensor]:
    """Four words from four, each held in the low half of an int64."""
    c0, c1, c2, c3 = counter
    k0, k1 = key & WORD, key >> 32
    for _ in range(rounds):
        first, second = c0 * MULTIPLIERS[0], c2 * MULTIPLIERS[1]
        c0, c2 = ((second >> 32) ^ c1 ^ k0) & WORD, ((first >> 32) ^ c3 ^ k1) & WORD
        c1, c3 = second, first
        k0, k1 = (k0 + KEY_INCREMENTS[0]) & WORD, (k1 + KEY_INCREMENTS[1]) & WORD
    return [c0, c1 & WORD, c2, c3 & WORD]


def _box_muller(radial: torch.Tensor, angular: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    uniform = ((radial >> 1).float() + 0.5) * 2.0**-31
    radius = (-2.0 * uniform.log()).sqrt()
    # Half a turn keeps the fast paths' polynomials short; the lowest bit picks the half.
    angle = ((angular ^ 2**31) - 2**31).float() * (math.pi * 2.0**-32)
    return radius * angle.sin(), radius * angle.cos() * (1 - 2 * (angular & 1))


def normal(
    key: int, ordinal: int, start: int, stop: int, device: torch.device | str = "cpu"
) -> torch.Tensor:
    """The float32 noise at positions ``start`` to ``stop`` of tensor number ``ordinal``."""

    def normals(words: list[torch.Tensor]) -> list[torch.Tensor]:
        return [*_box_muller(*words[:2]), *_box_muller(*words[2:])]

    return _stretch(normals, key, ordinal, start, stop, device)


def uniform(
    key: int, ordinal: int, start: int, stop: int, device: torch.device | str = "cpu"
) -> torch.Tensor:
    """As `normal`, but uniform from 0 to just under 1. Every back end gives the same bits."""
    return (_stretch(list, key, ordinal, start, stop, device) >> 8).float() * 2.0**-24


def _stretch(
    convert: Callable[[list[torch.Tensor]], list[torch.Tensor]],
    key: int,
    ordinal: int,
    start: int,
    stop: int,
    device: torch.device | str,
) -> torch.Tensor:
    first, last = start // GROUP, -(-stop // GROUP)
    blocks = torch.arange(first * LANES, last * LANES, device=device).view(-1, LANES)
    zeros = torch.zeros_like(blocks)
    words = philox([blocks & WORD, blocks >> 32, zeros + ordinal, zeros], key)
    values = torch.stack(convert(words), dim=1)
    return values.view(-1)[start - first * GROUP : stop - first * GROUP]

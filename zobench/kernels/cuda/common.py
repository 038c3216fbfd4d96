"""The functions that generated kernels call, whichever arithmetic they use."""

import triton
import triton.language as tl

from zobench.kernels import noise, slab

ROUNDS = tl.constexpr(noise.ROUNDS)
WORD, LANES = tl.constexpr(noise.WORD), tl.constexpr(noise.LANES)
MULTIPLIER_0, MULTIPLIER_1 = map(tl.constexpr, noise.MULTIPLIERS)
INCREMENT_0, INCREMENT_1 = map(tl.constexpr, noise.KEY_INCREMENTS)
EXPONENT_BITS = tl.constexpr(slab.EXPONENT_BITS)
LARGEST_POWER_BITS = tl.constexpr(slab.LARGEST_POWER_BITS)


@triton.jit
def random_words(key: tl.tensor, ordinal: tl.tensor, start: tl.tensor, lanes: tl.tensor) -> tuple:
    """The four words of each Philox block of a tile. No tile crosses a multiple of 2^32 blocks."""
    return philox(key, ordinal, ((start >> 2) + lanes).to(tl.uint32), (start >> 34).to(tl.uint32))


@triton.jit
def word_pair(key: tl.tensor, ordinal: tl.tensor, places: tl.tensor) -> tuple:
    """The two words that each weight's normal is made from, and whether the second is its own."""
    low = places.to(tl.uint32)
    blocks = (places >> 2).to(tl.uint32) & (WORD - (LANES - 1)) | low & (LANES - 1)
    c0, c1, c2, c3 = philox(key, ordinal, blocks, (places >> 34).to(tl.uint32))
    is_late = low & (2 * LANES) != 0
    return tl.where(is_late, c2, c0), tl.where(is_late, c3, c1), low & LANES != 0


@triton.jit
def philox(key: tl.tensor, ordinal: tl.tensor, c0: tl.tensor, high: tl.tensor) -> tuple:
    zeros = tl.zeros(c0.shape, tl.uint32)
    c1, c2, c3 = zeros + high, zeros + ordinal.to(tl.uint32), zeros
    k0, k1 = key.to(tl.int64) & WORD, key.to(tl.int64) >> 32
    # tl.philox takes two multiplications for the two halves of each product.
    for _ in tl.static_range(ROUNDS):
        first, second = c0.to(tl.uint64) * MULTIPLIER_0, c2.to(tl.uint64) * MULTIPLIER_1
        c0 = (second >> 32).to(tl.uint32) ^ c1 ^ k0.to(tl.uint32)
        c2 = (first >> 32).to(tl.uint32) ^ c3 ^ k1.to(tl.uint32)
        c1, c3 = second.to(tl.uint32), first.to(tl.uint32)
        k0, k1 = k0 + INCREMENT_0, k1 + INCREMENT_1
    return c0, c1, c2, c3


@triton.jit
def unit_interval(word: tl.tensor) -> tl.tensor:
    return (word >> 8).to(tl.float32) * 5.960464477539063e-08  # 2^-24


@triton.jit
def half_turn(word: tl.tensor) -> tl.tensor:
    return word.to(tl.int32, bitcast=True).to(tl.float32) * 7.314590396335798e-10  # π·2^-32


@triton.jit
def flat_product(
    left: tl.tensor,
    right: tl.tensor,
    positions: tl.tensor,
    inside: tl.tensor,
    columns: tl.tensor,
    rank: tl.constexpr,
) -> tl.tensor:
    """``left @ right`` at flat positions."""
    row = positions // columns
    column = positions - row * columns
    total = tl.zeros(positions.shape, tl.float32)
    for k in range(rank):
        u = tl.load(left + row * rank + k, inside, other=0.0)
        total += u * tl.load(right + k * columns + column, inside, other=0.0)
    return total


@triton.jit
def tile_product(
    left: tl.tensor,
    right: tl.tensor,
    columns: tl.tensor,
    rank: tl.constexpr,
    total: tl.tensor,
    unrolled: tl.constexpr = 8,
) -> tl.tensor:
    """Add a tile of a product, from pointers to its rows in ``left`` and columns in ``right``."""
    looped: tl.constexpr = rank - rank % unrolled
    if looped > 0:
        for first in range(0, looped, unrolled):
            for k in tl.static_range(unrolled):
                u, v = tl.load(left + first + k), tl.load(right + (first + k) * columns)
                total = tl.fma(u, v, total)
    for k in tl.static_range(looped, rank):
        total = tl.fma(tl.load(left + k), tl.load(right + k * columns), total)
    return total


@triton.jit
def tile_dot(
    left: tl.tensor, right: tl.tensor, columns: tl.tensor, rank: tl.constexpr, zeros: tl.tensor
) -> tl.tensor:
    """`tile_product` on the tensor cores. Three products in TF32 are as exact as one in float32."""
    total = tl.zeros(zeros.shape, tl.float32)
    for first in range(0, rank, 16):
        k = first + tl.arange(0, 16)
        u = tl.load(left + k[None, :], k[None, :] < rank, other=0.0)
        v = tl.load(right + k[:, None] * columns, k[:, None] < rank, other=0.0)
        total = tl.dot(u, v, total, input_precision="tf32x3")
    return total


@triton.jit
def power(base: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """C's ``pow``. Triton's interpreter cannot run libdevice's, so that could not be tested."""
    size = tl.abs(base)
    value = tl.where((exponent == 0) | (size == 1), 1.0, tl.exp2(exponent * tl.log2(size)))
    whole = tl.floor(exponent) == exponent
    odd = whole & (tl.floor(exponent * 0.5) != exponent * 0.5)
    signed = tl.where(odd & (base.to(tl.int32, bitcast=True) < 0), value * -1.0, value)
    return tl.where((base < 0) & (size < float("inf")) & ~whole, float("nan"), signed)


@triton.jit
def spacing(value: tl.tensor, share: tl.constexpr, least: tl.constexpr) -> tl.tensor:
    bits = tl.minimum(value.to(tl.int32, bitcast=True) & EXPONENT_BITS, LARGEST_POWER_BITS)
    return tl.maximum(bits.to(tl.float32, bitcast=True) * share, least)


@triton.jit
def inverse_of_power_of_two(value: tl.tensor) -> tl.tensor:
    return (-value.to(tl.int32, bitcast=True) + LARGEST_POWER_BITS).to(tl.float32, bitcast=True)


@triton.jit
def from_bfloat16(bits: tl.tensor) -> tl.tensor:
    return (bits.to(tl.uint32) << 16).to(tl.float32, bitcast=True)

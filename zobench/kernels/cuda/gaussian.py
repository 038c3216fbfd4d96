"""The stream of `zobench.kernels.noise`, and the other helpers of generated kernels."""

import triton
import triton.language as tl

from zobench.kernels import noise, slab

ROUNDS = tl.constexpr(noise.ROUNDS)
EXPONENT_BITS = tl.constexpr(slab.EXPONENT_BITS)
LARGEST_POWER_BITS = tl.constexpr(slab.LARGEST_POWER_BITS)


@triton.jit
def _box_muller(radial: tl.tensor, angular: tl.tensor) -> tuple:
    uniform = ((radial >> 1).to(tl.float32) + 0.5) * 4.656612873077393e-10  # 2^-31
    radius = tl.sqrt(tl.maximum(-2.0 * tl.log(uniform), 0.0))
    angle = angular.to(tl.int32, bitcast=True).to(tl.float32) * 7.314590396335798e-10  # π·2^-32
    cosine = tl.cos(angle)
    return radius * tl.sin(angle), radius * tl.where((angular & 1) == 1, -cosine, cosine)


@triton.jit
def _words(key: tl.tensor, ordinal: tl.tensor, blocks: tl.tensor) -> tuple:
    zeros = tl.zeros(blocks.shape, tl.uint32)
    low, high = (blocks & 0xFFFFFFFF).to(tl.uint32), (blocks >> 32).to(tl.uint32)
    return tl.philox(key, low, high, zeros + ordinal.to(tl.uint32), zeros, ROUNDS)


@triton.jit
def _unit(word: tl.tensor) -> tl.tensor:
    return (word >> 8).to(tl.float32) * 5.960464477539063e-08  # 2^-24


@triton.jit
def uniforms(key: tl.tensor, ordinal: tl.tensor, blocks: tl.tensor) -> tuple:
    w0, w1, w2, w3 = _words(key, ordinal, blocks)
    return _unit(w0), _unit(w1), _unit(w2), _unit(w3)


@triton.jit
def gaussians(key: tl.tensor, ordinal: tl.tensor, blocks: tl.tensor) -> tuple:
    """The four normals of each Philox block."""
    w0, w1, w2, w3 = _words(key, ordinal, blocks)
    z0, z1 = _box_muller(w0, w1)
    z2, z3 = _box_muller(w2, w3)
    return z0, z1, z2, z3


@triton.jit
def product(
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


# bfloat16 goes through integers because Triton's interpreter truncates where a GPU rounds, and
# the code that is tested should be the code that runs.
@triton.jit
def from_bfloat16(bits: tl.tensor) -> tl.tensor:
    return (bits.to(tl.uint32) << 16).to(tl.float32, bitcast=True)


@triton.jit
def to_bfloat16(value: tl.tensor) -> tl.tensor:
    bits = value.to(tl.uint32, bitcast=True)
    nearest = (bits + ((bits >> 16) & 1) + 0x7FFF) >> 16
    return tl.where(value != value, 0x7FC0, nearest).to(tl.uint16)

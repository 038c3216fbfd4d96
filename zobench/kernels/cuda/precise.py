"""The arithmetic of the first release, from the GPU's maths library.

Stored runs replay only as long as it gives the same bits, so it must never change.
"""

import triton
import triton.language as tl

from zobench.kernels.cuda.common import half_turn


@triton.jit
def box_muller(radial: tl.tensor, angular: tl.tensor) -> tuple:
    uniform = ((radial >> 1).to(tl.float32) + 0.5) * 4.656612873077393e-10  # 2^-31
    radius = tl.sqrt(tl.maximum(-2.0 * tl.log(uniform), 0.0))
    angle = half_turn(angular)
    cosine = tl.cos(angle)
    return radius * tl.sin(angle), radius * tl.where((angular & 1) == 1, -cosine, cosine)


@triton.jit
def square_root(value: tl.tensor) -> tl.tensor:
    return tl.sqrt_rn(value)


@triton.jit
def to_bfloat16(value: tl.tensor) -> tl.tensor:
    bits = value.to(tl.uint32, bitcast=True)
    nearest = (bits + ((bits >> 16) & 1) + 0x7FFF) >> 16
    return tl.where(value != value, 0x7FC0, nearest).to(tl.uint16)

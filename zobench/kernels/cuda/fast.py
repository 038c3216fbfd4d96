"""The functions of `precise`, from the one-instruction approximations of NVIDIA's GPUs.

docs/reference/performance.md bounds the error.
"""

import triton
import triton.language as tl

from zobench.kernels.cuda import precise
from zobench.kernels.cuda.common import half_turn

# Triton's interpreter runs no assembly, and truncates to bfloat16 where a GPU rounds.
INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)
NEAR_ONE = tl.constexpr(2.0**-7)
"""Where the error of the series for the logarithm meets that of the instruction."""


@triton.jit
def approximate(instruction: tl.constexpr, value: tl.tensor) -> tl.tensor:
    # By name, since Triton before 3.7 takes no plain function as an argument.
    if INTERPRETED:
        if instruction == "lg2.approx.ftz.f32":
            return tl.log2(value)
        elif instruction == "sin.approx.ftz.f32":
            return tl.sin(value)
        elif instruction == "cos.approx.ftz.f32":
            return tl.cos(value)
        else:
            return tl.sqrt(value)
    else:
        return tl.inline_asm_elementwise(
            instruction + " $0, $1;", "=f,f", [value], tl.float32, is_pure=True, pack=1
        )


@triton.jit
def laid_out_like(value: tl.tensor, loaded: tl.tensor) -> tl.tensor:
    """``value``, with each entry in the thread that holds the same entry of ``loaded``.

    Triton gives the layout of a load only to what is computed from it, and passes the rest through
    shared memory. The assembler sees that ``loaded`` is unused, so nothing waits for it.
    """
    if INTERPRETED:
        return value
    else:
        operands = [value, loaded.to(tl.float32)]
        return tl.inline_asm_elementwise(
            "mov.b32 $0, $1;", "=r,r,f", operands, value.dtype, True, 1
        )


@triton.jit
def box_muller(radial: tl.tensor, angular: tl.tensor) -> tuple:
    uniform = tl.fma((radial >> 1).to(tl.float32), 4.656612873077393e-10, 2.3283064365386963e-10)
    squared = approximate("lg2.approx.ftz.f32", uniform) * -1.3862943611198906  # −2·ln 2
    # Near 1 the instruction's error is absolute, and can exceed the logarithm and flip its sign.
    gap = 1.0 - uniform
    squared = tl.where(gap < NEAR_ONE, gap * (gap + 2.0), squared)
    radius = approximate("sqrt.approx.ftz.f32", squared)
    angle = half_turn(angular)
    sine = approximate("sin.approx.ftz.f32", angle)
    cosine = approximate("cos.approx.ftz.f32", angle).to(tl.uint32, bitcast=True)
    return radius * sine, radius * (cosine ^ (angular << 31)).to(tl.float32, bitcast=True)


@triton.jit
def square_root(value: tl.tensor) -> tl.tensor:
    # Not flushing to zero, as tl.sqrt does: a method may divide by the root of a tiny variance.
    return approximate("sqrt.approx.f32", value)


@triton.jit
def to_bfloat16(value: tl.tensor) -> tl.tensor:
    if INTERPRETED:
        return precise.to_bfloat16(value)
    else:
        return value.to(tl.bfloat16).to(tl.uint16, bitcast=True)

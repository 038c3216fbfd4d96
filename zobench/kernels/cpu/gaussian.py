"""The stream of `zobench.kernels.noise` as vector code."""

import math

from llvmlite import ir

from zobench.kernels.cpu.ir import F32, I32, I64, Builder, lanes_of, like
from zobench.kernels.noise import GROUP, KEY_INCREMENTS, LANES, MULTIPLIERS, ROUNDS, WORD

# Chebyshev fits, lowest power first, each within 4e-7: sin(a)/a and cos(a) in a² for |a| ≤ π/2,
# and −2·ln(1+f)/f in f for 1+f between √½ and √2.
_SINE = (1.0, -0.16666658, 8.3330506e-3, -1.9809046e-4, 2.6051662e-6)
_COSINE = (0.99999994, -0.49999905, 4.166358e-2, -1.3853667e-3, 2.3153174e-5)
_LOG = (-1.9999999, 1.0000073, -0.66670227, 0.4994014, -0.3979713, 0.3449403, -0.3246838, 0.2026811)
_ROOT_HALF_BITS = 0x3F3504F3


def define_gaussian(module: ir.Module, inline: bool) -> ir.Function:
    """``gaussian(key, ordinal, position)``: the group of normals that starts at ``position``."""
    b, words = _begin(module, "gaussian", inline)
    b.ret(b.join(_box_muller(b, *words[:2]), _box_muller(b, *words[2:])))
    return b.function


def define_uniform(module: ir.Module, inline: bool) -> ir.Function:
    """The same for uniform noise."""
    b, words = _begin(module, "uniform", inline)
    bits = b.join(b.join(*words[:2]), b.join(*words[2:]))
    whole = b.sitofp(b.lshr(bits, like(bits, 8)), lanes_of(bits, F32))
    b.ret(b.fmul(whole, like(whole, 2.0**-24)))
    return b.function


def _begin(module: ir.Module, name: str, inline: bool) -> tuple[Builder, list[ir.Value]]:
    signature = ir.FunctionType(ir.VectorType(F32, GROUP), [I64] * 3)
    function = ir.Function(module, signature, name)
    function.linkage = "internal"
    function.attributes.add("alwaysinline" if inline else "noinline")
    b = Builder(function.append_basic_block())
    return b, _philox(b, *function.args)


def _philox(b: Builder, key: ir.Value, ordinal: ir.Value, position: ir.Value) -> list[ir.Value]:
    # Words sit in 64-bit lanes with junk above them, which the widening multiply ignores.
    first_block = b.lshr(position, I64(2))
    lanes = ir.Constant(ir.VectorType(I64, LANES), list(range(LANES)))
    c0 = b.add(b.splat(first_block, LANES), lanes)
    c1, c2, c3 = b.splat(b.lshr(first_block, I64(32)), LANES), b.splat(ordinal, LANES), like(c0, 0)
    k0, k1 = key, b.lshr(key, I64(32))
    for _ in range(ROUNDS):
        first = b.mul(b.and_(c0, like(c0, WORD)), like(c0, MULTIPLIERS[0]))
        second = b.mul(b.and_(c2, like(c0, WORD)), like(c0, MULTIPLIERS[1]))
        c0 = b.xor(b.xor(b.lshr(second, like(c0, 32)), c1), b.splat(k0, LANES))
        c2 = b.xor(b.xor(b.lshr(first, like(c0, 32)), c3), b.splat(k1, LANES))
        c1, c3 = second, first
        k0, k1 = b.add(k0, I64(KEY_INCREMENTS[0])), b.add(k1, I64(KEY_INCREMENTS[1]))
    halves = [b.bitcast(word, ir.VectorType(I32, 2 * LANES)) for word in (c0, c1, c2, c3)]
    return [b.pick(word, word, range(0, 2 * LANES, 2)) for word in halves]


def _polynomial(b: Builder, x: ir.Value, coefficients: tuple[float, ...]) -> ir.Value:
    value = like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = b.math("fmuladd", value, x, like(x, coefficient))
    return value


def _box_muller(b: Builder, radial: ir.Value, angular: ir.Value) -> ir.Value:
    floats, ints = lanes_of(radial, F32), radial.type
    whole = b.sitofp(b.lshr(radial, like(radial, 1)), floats)
    uniform = b.math("fmuladd", whole, like(whole, 2.0**-31), like(whole, 2.0**-32))

    # uniform = 2^exponent · (1 + fraction), with 1 + fraction between √½ and √2.
    shifted = b.sub(b.bitcast(uniform, ints), like(radial, _ROOT_HALF_BITS))
    exponent = b.sitofp(b.ashr(shifted, like(radial, 23)), floats)
    mantissa = b.add(b.and_(shifted, like(radial, 0x7FFFFF)), like(radial, _ROOT_HALF_BITS))
    fraction = b.fsub(b.bitcast(mantissa, floats), like(whole, 1.0))
    remainder = b.fmul(fraction, _polynomial(b, fraction, _LOG))
    radius = b.math("sqrt", b.math("fmuladd", exponent, like(whole, -2 * math.log(2)), remainder))

    angle = b.fmul(b.sitofp(angular, floats), like(whole, math.pi * 2.0**-32))
    squared = b.fmul(angle, angle)
    sine = b.fmul(angle, _polynomial(b, squared, _SINE))
    cosine = b.bitcast(_polynomial(b, squared, _COSINE), ints)
    signed_cosine = b.bitcast(b.xor(cosine, b.shl(angular, like(angular, 31))), floats)
    return b.join(b.fmul(radius, sine), b.fmul(radius, signed_cosine))

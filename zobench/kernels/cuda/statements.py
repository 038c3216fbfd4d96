"""A program's instructions as lines of Triton, for one tile of any shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from zobench.kernels.program import Program
from zobench.kernels.slab import spacing_rule

STORED = {
    torch.float32: "tl.float32",
    torch.float16: "tl.float16",
    torch.bfloat16: "tl.uint16",
    torch.uint8: "tl.uint8",
}
_OPS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "abs": "tl.abs({})",
    "sqrt": "square_root({})",
    "exp": "tl.exp({})",
    "pow": "power({}, {})",
    "floor": "tl.floor({})",
    "less": "tl.where({} < {}, 1.0, 0.0)",
    "where": "tl.where({} != 0, {}, {})",
}


class Tile(NamedTuple):
    """How a loop reaches the weights that it has in hand."""

    loop: str
    """``whole`` for full and aligned tiles, or ``edge`` for those with the mask ``inside``."""
    pointers: Callable[[int], str]
    """From a part to its pointers."""
    product: Callable[[int, int, int], str]
    """From two parts and their rank to this tile of their product."""
    word: int = 0
    """Which of each Philox block's four values is this tile's."""


def constants(program: Program) -> list[str]:
    """Read what is the same for the whole work item."""
    lines = []
    for index, (op, first, *_) in enumerate(program.code):
        if op == "scalar":
            lines.append(f"constant{index} = scalar{first}")
        elif op == "device_scalar":
            lines.append(f"constant{index} = tl.load(device_scalar{first})")
        elif op == "each":
            value = _to_real(f"tl.load(part{first})", program.part_dtypes[first])
            lines.append(f"constant{index} = {value}")
    return lines


def draws(program: Program, lanes: str) -> list[str]:
    """Make each noise's four values for the Philox blocks ``lanes`` after ``start``."""
    lines = []
    for op, key, *_ in program.code:
        if op not in ("noise", "uniform"):
            continue
        lines.append(f"w0, w1, w2, w3 = random_words(key{key}, ordinal, start, {lanes})")
        if op == "noise":
            lines += [f"z{key}_{w}, z{key}_{w + 1} = box_muller(w{w}, w{w + 1})" for w in (0, 2)]
        else:
            lines += [f"z{key}_{w} = unit_interval(w{w})" for w in range(4)]
    return lines


def loads(program: Program, tile: Tile) -> list[str]:
    mask = ", inside, other=0" if tile.loop == "edge" else ""
    return [
        f"loaded{part}_{tile.word} = tl.load({tile.pointers(part)}{mask})"
        for part in dict.fromkeys(first for op, first, *_ in program.code if op == "load")
    ]


def arithmetic_and_stores(program: Program, tile: Tile) -> list[str]:
    edge = tile.loop == "edge"
    lines = [f"v{index} = {_value(program, index, tile)}" for index in range(len(program.code))]
    for index, value in enumerate(program.totals):
        term = f"tl.where(inside, v{value}, 0.0)" if edge else f"v{value}"
        lines.append(f"{tile.loop}_sum{index} += {term}")
    for part, value in program.stores:
        stored = _to_stored(f"v{value}", program.part_dtypes[part])
        lines.append(f"tl.store({tile.pointers(part)}, {stored}{', inside' if edge else ''})")
    return lines


def _value(program: Program, index: int, tile: Tile) -> str:
    operands: list[Any]
    op, *operands = program.code[index]
    first = operands[0]
    if op in ("scalar", "device_scalar", "each"):
        return f"{tile.loop}_zeros + constant{index}"
    if op in ("noise", "uniform"):
        return f"z{first}_{tile.word}"
    if op == "load":
        return _to_real(f"loaded{first}_{tile.word}", program.part_dtypes[first])
    if op == "outer":
        return tile.product(*operands)
    if op == "spacing":
        return "spacing(v{}, {}, {})".format(first, *spacing_rule(program.dtype))
    if op == "div" and program.code[operands[1]][0] == "spacing":
        # A GPU's division is not promised to be exact, even by a power of two.
        return f"v{first} * inverse_of_power_of_two(v{operands[1]})"
    if op == "round":
        return _to_real(_to_stored(f"v{first}", program.dtype), program.dtype)
    return _OPS[op].format(*[f"v{operand}" for operand in operands])


def _to_real(value: str, dtype: torch.dtype) -> str:
    return f"from_bfloat16({value})" if dtype == torch.bfloat16 else f"{value}.to(tl.float32)"


def _to_stored(value: str, dtype: torch.dtype) -> str:
    return f"to_bfloat16({value})" if dtype == torch.bfloat16 else f"{value}.to({STORED[dtype]})"

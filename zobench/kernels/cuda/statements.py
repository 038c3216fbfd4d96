"""A program's instructions as lines of Triton, for one tile of any shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from zobench.kernels.program import Program, Repeat
from zobench.kernels.slab import spacing_rule

STORED = {
    torch.float32: "tl.float32",
    torch.float16: "tl.float16",
    torch.bfloat16: "tl.uint16",
    torch.uint8: "tl.uint8",
}
_NUMBERS = ("scalar", "noise", "uniform")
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
    """``whole`` for full and aligned tiles, or ``edge`` for those with a mask."""
    pointers: Callable[[int], str]
    """From a part to its pointers."""
    product: Callable[[int, int, int], str] | None
    """From two parts and their rank to this tile of their product."""
    word: int = 0
    """Which of each Philox block's four values is this tile's."""


def constants(program: Program, staged: bool) -> list[str]:
    """Read what is the same for the whole work item."""
    lines = []
    for index, (op, first, *_) in enumerate(program.code):
        if op == "each":
            value = _to_real(f"tl.load(part{first})", program.part_dtypes[first])
            lines.append(f"constant{index} = {value}")
        elif op == "device_scalar":
            lines.append(f"constant{index} = tl.load(device_scalar{first})")
        elif op in _NUMBERS and not _repeat_at(program, index):
            given = f"{'scalar' if op == 'scalar' else 'key'}{first}"
            lines.append(f"constant{index} = {_number(program, op, first) if staged else given}")
    return lines


def _number(program: Program, op: str, place: int | str) -> str:
    if op != "scalar":
        return f"tl.load(numbers + {place})"
    bits = f"tl.load(numbers + {program.key_count} + {place})"
    return f"{bits}.to(tl.int32).to(tl.float32, bitcast=True)"


def _repeat_at(program: Program, index: int) -> Repeat | None:
    return next((r for r in program.repeats if r.first_term.start <= index <= r.total), None)


Draw = Callable[[str, str, int], list[str]]
"""From an instruction, its key and its number, to lines that give each tile's ``v`` its noise."""


def by_blocks(lanes: str) -> Draw:
    """For four tiles, which share the Philox blocks ``lanes`` after ``start``."""

    def draw(op: str, key: str, index: int) -> list[str]:
        lines = [f"w0, w1, w2, w3 = random_words({key}, ordinal, start, {lanes})"]
        if op == "uniform":
            return lines + [f"v{index}_{w} = unit_interval(w{w})" for w in range(4)]
        return lines + [
            f"v{index}_{w}, v{index}_{w + 1} = box_muller(w{w}, w{w + 1})" for w in (0, 2)
        ]

    return draw


def at_places(first: str, offsets: str) -> Draw:
    """For one tile of any weights. Each takes a Philox block of its own, and one of its values."""

    def draw(op: str, key: str, index: int) -> list[str]:
        lines = [f"w0, w1, is_second = word_pair({key}, ordinal, {first} + {offsets})"]
        if op == "uniform":
            return [*lines, f"v{index}_0 = unit_interval(tl.where(is_second, w1, w0))"]
        return [*lines, "z0, z1 = box_muller(w0, w1)", f"v{index}_0 = tl.where(is_second, z1, z0)"]

    return draw


def loads(program: Program, tile: Tile) -> list[str]:
    mask = f", inside{tile.word}, other=0" if tile.loop == "edge" else ""
    return [
        f"loaded{part}_{tile.word} = tl.load({tile.pointers(part)}{mask})"
        for part in dict.fromkeys(first for op, first, *_ in program.code if op == "load")
    ]


def arithmetic_and_stores(program: Program, tiles: list[Tile], draw: Draw) -> list[str]:
    """An instruction at a time for all tiles, so that one noise is used up before the next."""
    lines = []
    for index in range(len(program.code)):
        if (repeat := _repeat_at(program, index)) is None:
            lines += _instruction(program, index, tiles, draw)
        elif index == repeat.total:
            lines += _looped(program, repeat, tiles, draw)
    for tile in tiles:
        mask = f"inside{tile.word}" if tile.loop == "edge" else None
        for index, value in enumerate(program.totals):
            term = f"v{value}_{tile.word}"
            term = f"tl.where({mask}, {term}, 0.0)" if mask else term
            lines.append(f"{tile.loop}_sum{index} += {term}")
        for part, value in program.stores:
            stored = _to_stored(f"v{value}_{tile.word}", program.part_dtypes[part])
            lines.append(f"tl.store({tile.pointers(part)}, {stored}, {mask})")
    return lines


def _instruction(program: Program, index: int, tiles: list[Tile], draw: Draw) -> list[str]:
    if (op := program.code[index][0]) in ("noise", "uniform"):
        return draw(op, f"constant{index}", index)
    return [f"v{index}_{tile.word} = {_value(program, index, tile)}" for tile in tiles]


def _looped(program: Program, repeat: Repeat, tiles: list[Tile], draw: Draw) -> list[str]:
    """Written out, the terms would be begun all at once, and overflow the registers."""
    ops, body = [program.code[index][0] for index in repeat.first_term], []
    for index, op in zip(repeat.first_term, ops, strict=True):
        if op in _NUMBERS:
            stride = ops.count(op) if op == "scalar" else ops.count("noise") + ops.count("uniform")
            place = f"{program.code[index][1]} + term * {stride}"
            body.append(f"constant{index} = {_number(program, op, place)}")
        body += _instruction(program, index, tiles, draw)
    body += [f"v{repeat.total}_{t.word} += v{repeat.first_term[-1]}_{t.word}" for t in tiles]
    return [
        *(f"v{repeat.total}_{tile.word} = {tile.loop}_zeros" for tile in tiles),
        f"for term in range({repeat.terms}):",
        *(f"    {line}" for line in body),
    ]


def _value(program: Program, index: int, tile: Tile) -> str:
    operands: list[Any]
    op, *operands = program.code[index]
    first, values = operands[0], [f"v{operand}_{tile.word}" for operand in operands]
    if op in ("scalar", "device_scalar", "each"):
        return f"{tile.loop}_zeros + constant{index}"
    if op == "load":
        return _to_real(f"loaded{first}_{tile.word}", program.part_dtypes[first])
    if op == "outer":
        assert tile.product is not None
        return tile.product(*operands)
    if op == "spacing":
        return "spacing({}, {}, {})".format(values[0], *spacing_rule(program.dtype))
    if op == "div" and program.code[operands[1]][0] == "spacing":
        # A GPU's division is not promised to be exact, even by a power of two.
        return f"{values[0]} * inverse_of_power_of_two({values[1]})"
    if op == "round":
        return _to_real(_to_stored(values[0], program.dtype), program.dtype)
    return _OPS[op].format(*values)


def _to_real(value: str, dtype: torch.dtype) -> str:
    return f"from_bfloat16({value})" if dtype == torch.bfloat16 else f"{value}.to(tl.float32)"


def _to_stored(value: str, dtype: torch.dtype) -> str:
    return f"to_bfloat16({value})" if dtype == torch.bfloat16 else f"{value}.to({STORED[dtype]})"

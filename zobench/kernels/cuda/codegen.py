"""A program as the source of one Triton kernel. Each kernel instance takes one work item."""

from typing import Any

import torch

from zobench.kernels.noise import GROUP, LANES
from zobench.kernels.program import Program
from zobench.kernels.slab import WORK_COLUMNS, spacing_rule

_BLOCKS = 256  # Philox blocks per tile, of four weights each
_STORED = {
    torch.float32: "tl.float32",
    torch.float16: "tl.float16",
    torch.bfloat16: "tl.uint16",
    torch.uint8: "tl.uint8",
}
_DRAWS = {"noise": "gaussians", "uniform": "uniforms"}
_OPS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "abs": "tl.abs({})",
    "sqrt": "tl.sqrt_rn({})",
    "exp": "tl.exp({})",
    "pow": "power({}, {})",
    "floor": "tl.floor({})",
    "less": "tl.where({} < {}, 1.0, 0.0)",
    "where": "tl.where({} != 0, {}, {})",
}


def signature(program: Program) -> dict[str, str]:
    """The kernel's arguments and their Triton types, in order."""
    arguments = {"work": "*i64", "partials": "*fp64"}
    for prefix, count, kind in (
        ("table", len(program.part_dtypes), "*i64"),
        ("device_scalar", program.count_of("device_scalar"), "*fp32"),
        ("scalar", program.count_of("scalar"), "fp32"),
        ("key", program.key_count, "i64"),
    ):
        arguments |= {f"{prefix}{index}": kind for index in range(count)}
    return arguments


def kernel_source(program: Program) -> str:
    annotations = {"fp32": ": tl.float32", "i64": ": tl.int64"}
    arguments = [name + annotations.get(kind, "") for name, kind in signature(program).items()]
    # Otherwise Triton compiles again whenever a key happens to be a multiple of 16.
    keys = [name for name in signature(program) if name.startswith("key")]
    totals = range(len(program.totals))
    body = [
        "item = tl.program_id(0).to(tl.int64)",
        *[
            f"{name} = tl.load(work + item * {len(WORK_COLUMNS)} + {column})"
            for column, name in enumerate(WORK_COLUMNS)
        ],
        *[
            f"part{part} = tl.load(table{part} + slot).to(tl.pointer_type({_STORED[dtype]}))"
            for part, dtype in enumerate(program.part_dtypes)
        ],
        f"lanes = tl.arange(0, {_BLOCKS}).to(tl.int64)",
        f"zeros = tl.zeros(({_BLOCKS},), tl.float32)",
        *[f"sum{index} = zeros" for index in totals],
        "while start < stop:",
        *[f"    {line}" for line in _tile(program)],
        f"    start += {4 * _BLOCKS}",
        *[
            f"tl.store(partials + item * {len(totals)} + {index}, "
            f"tl.sum(sum{index}.to(tl.float64)))"
            for index in totals
        ],
    ]
    return "\n".join(
        [
            "import triton",
            "import triton.language as tl",
            "from zobench.kernels.cuda.gaussian import *",
            f"@triton.jit(do_not_specialize={keys})",
            f"def sweep({', '.join(arguments)}):",
            *[f"    {line}" for line in body],
            "",
        ]
    )


def _tile(program: Program) -> list[str]:
    lines = [
        f"z{key}_0, z{key}_1, z{key}_2, z{key}_3 = "
        f"{_DRAWS[op]}(key{key}, ordinal, start // 4 + lanes)"
        for op, key, *_ in program.code
        if op in _DRAWS
    ]
    # One copy of the arithmetic for each of a block's four normals: a warp then reads and writes
    # consecutive weights and no value moves between threads.
    for word in range(4):
        lines.append(f"at = start + lanes // {LANES} * {GROUP} + lanes % {LANES} + {word * LANES}")
        lines.append("inside = at < stop")
        for index, instruction in enumerate(program.code):
            lines.append(f"v{index} = {_value(program, instruction, word)}")
        for index, value in enumerate(program.totals):
            lines.append(f"sum{index} += tl.where(inside, v{value}, 0.0)")
        for part, value in program.stores:
            stored = _to_stored(f"v{value}", program.part_dtypes[part])
            lines.append(f"tl.store(part{part} + at, {stored}, inside)")
    return lines


def _value(program: Program, instruction: tuple[Any, ...], word: int) -> str:
    op, first, *rest = instruction
    if op == "scalar":
        return f"zeros + scalar{first}"
    if op == "device_scalar":
        return f"zeros + tl.load(device_scalar{first})"
    if op in _DRAWS:
        return f"z{first}_{word}"
    if op == "load":
        return _to_real(f"tl.load(part{first} + at, inside, other=0)", program.part_dtypes[first])
    if op == "each":
        return "zeros + " + _to_real(f"tl.load(part{first})", program.part_dtypes[first])
    if op == "outer":
        return f"product(part{first}, part{rest[0]}, at, inside, columns, {rest[1]})"
    if op == "spacing":
        return "spacing(v{}, {}, {})".format(first, *spacing_rule(program.dtype))
    if op == "round":
        return _to_real(_to_stored(f"v{first}", program.dtype), program.dtype)
    return _OPS[op].format(*[f"v{operand}" for operand in instruction[1:]])


def _to_real(value: str, dtype: torch.dtype) -> str:
    return f"from_bfloat16({value})" if dtype == torch.bfloat16 else f"{value}.to(tl.float32)"


def _to_stored(value: str, dtype: torch.dtype) -> str:
    return f"to_bfloat16({value})" if dtype == torch.bfloat16 else f"{value}.to({_STORED[dtype]})"

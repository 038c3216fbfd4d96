"""A program as the source of one Triton kernel. Each kernel instance takes one work item.

A kernel has two loops with the same arithmetic. The first takes whole tiles of aligned tensors, so
that a thread needs no mask and moves `RUN` weights in one access. The second takes whatever is
left, a weight at a time.
"""

from functools import partial

from zobench.kernels.cuda import statements
from zobench.kernels.cuda.statements import STORED, Tile
from zobench.kernels.noise import GROUP, LANES
from zobench.kernels.program import Program
from zobench.kernels.slab import RUN, STRIP_COLUMNS, WORK_COLUMNS

WARPS = 4
_WHOLE_BLOCKS = 32 * WARPS * RUN  # Philox blocks per tile, of four weights each
_EDGE_BLOCKS = 256  # sets the order of sums, so stored runs depend on it
_WHOLE_ROWS, _EDGE_ROWS = 32, 8
_LEAST_DOT_RANK, _DOT_ROWS = 32, 16


def signature(program: Program, staged: bool) -> dict[str, str]:
    """The kernel's arguments and their Triton types, in order.

    If ``staged``, its scalars and keys are in the device's memory, as `Call.staged` leaves them.
    """
    arguments = {"work": "*i64", "partials": "*fp64"}
    for prefix, count, kind in (
        ("table", len(program.part_dtypes), "*i64"),
        ("device_scalar", program.count_of("device_scalar"), "*fp32"),
        ("scalar", 0 if staged else program.count_of("scalar"), "fp32"),
        ("key", 0 if staged else program.key_count, "i64"),
    ):
        arguments |= {f"{prefix}{index}": kind for index in range(count)}
    return arguments | ({"numbers": "*i64"} if staged else {})


def takes_strips(program: Program, choice: str) -> bool:
    """Whether work items are `Slab.strips`. Products want rows, and noise is cheaper flat."""
    if choice == "precise" or (choice == "unrolled" and program.key_count):
        return False
    return max(program.ranks, default=0) > min(program.key_count, 1)


def kernel_source(program: Program, choice: str, staged: bool) -> str:
    annotations = {"fp32": ": tl.float32", "i64": ": tl.int64"}
    kinds = signature(program, staged)
    arguments = [name + annotations.get(kind, "") for name, kind in kinds.items()]
    # Otherwise Triton compiles again whenever a key happens to be a multiple of 16.
    keys = [name for name in kinds if name.startswith("key")]
    precise = choice == "precise"
    if takes_strips(program, choice):
        dots = choice == "auto" and min(program.ranks) >= _LEAST_DOT_RANK
        function, rows = ("tile_dot", _DOT_ROWS) if dots else ("tile_product", _EDGE_ROWS)
        loops = {"whole": _whole_strip(program, function)}
        loops["edge"] = _edge_strip(program, function, rows)
    elif precise or program.count_of("outer"):
        loops = {"edge": _edge_flat(program)}
    else:
        loops = {"whole": _whole_flat(program), "edge": _edge_flat(program)}

    body = ["item = tl.program_id(0).to(tl.int64)"]
    for column, name in enumerate(WORK_COLUMNS):
        body.append(f"{name} = tl.load(work + item * {len(WORK_COLUMNS)} + {column})")
    for part, dtype in enumerate(program.part_dtypes):
        body.append(f"address{part} = tl.load(table{part} + slot)")
        body.append(f"part{part} = address{part}.to(tl.pointer_type({STORED[dtype]}))")
    body += statements.constants(program, staged)
    body += [line for loop in loops.values() for line in loop]
    for index in range(len(program.totals)):
        total = " + ".join(f"tl.sum({loop}_sum{index}.to(tl.float64))" for loop in loops)
        body.append(f"tl.store(partials + item * {len(program.totals)} + {index}, {total})")
    return "\n".join(
        [
            "import triton",
            "import triton.language as tl",
            "from zobench.kernels.cuda.common import *",
            f"from zobench.kernels.cuda.{'precise' if precise else 'fast'} import *",
            f"@triton.jit(do_not_specialize={keys})",
            f"def sweep({', '.join(arguments)}):",
            *[f"    {line}" for line in body],
            "",
        ]
    )


def _whole_flat(program: Program) -> list[str]:
    def pointers(word: int, part: int) -> str:
        return f"aligned{part} + {_multiple('start')} + offsets + {word * LANES}"

    # One copy of the arithmetic for each of a block's four values, so none moves between threads.
    tiles = [Tile("whole", partial(pointers, word), None, word) for word in range(4)]
    # Loads come first, so that memory works while the noise is made.
    body = [line for tile in tiles for line in statements.loads(program, tile)]
    body.append(f"own_blocks = {_beside_loads(program, 'blocks')}")
    body += statements.arithmetic_and_stores(program, tiles, statements.by_blocks("own_blocks"))
    size = 4 * _WHOLE_BLOCKS
    return [
        f"blocks = tl.arange(0, {_WHOLE_BLOCKS})",
        f"offsets = blocks // {LANES} * {GROUP} + blocks % {LANES}",
        *_alignment(program),
        f"last = tl.where(aligned, stop - {size}, -1)",
        *_loop(program, "whole", (_WHOLE_BLOCKS,), "start <= last", [*body, f"start += {size}"]),
    ]


def _edge_flat(program: Program) -> list[str]:
    def product(word: int, left: int, right: int, rank: int) -> str:
        return f"flat_product(part{left}, part{right}, at{word}, inside{word}, columns, {rank})"

    body, tiles = [], []
    for word in range(4):
        tiles.append(Tile("edge", f"part{{}} + at{word}".format, partial(product, word), word))
        place = f"lanes // {LANES} * {GROUP} + lanes % {LANES} + {word * LANES}"
        body += [f"at{word} = start + {place}", f"inside{word} = at{word} < stop"]
        body += statements.loads(program, tiles[-1])
    body += statements.arithmetic_and_stores(program, tiles, statements.by_blocks("lanes"))
    body.append(f"start += {4 * _EDGE_BLOCKS}")
    return [
        f"lanes = tl.arange(0, {_EDGE_BLOCKS}).to(tl.int64)",
        *_loop(program, "edge", (_EDGE_BLOCKS,), "start < stop", body),
    ]


def _whole_strip(program: Program, function: str) -> list[str]:
    def pointers(part: int) -> str:
        return f"aligned{part} + row * stride + offsets"

    def product(left: int, right: int, rank: int) -> str:
        rows = f"part{left} + row * {rank} + down * {rank}"
        zeros = _beside_loads(program, "whole_zeros")
        return f"{function}({rows}, aligned{right} + across, stride, {rank}, {zeros})"

    tile = Tile("whole", pointers, product)
    body, draw = statements.loads(program, tile), statements.at_places("row * stride", "places")
    body.append(f"places = {_beside_loads(program, 'offsets')}")
    body += statements.arithmetic_and_stores(program, [tile], draw)
    shape = (_WHOLE_ROWS, STRIP_COLUMNS)
    return [
        "row, end_row, column = start // columns, stop // columns, start % columns",
        f"down = tl.arange(0, {_WHOLE_ROWS})[:, None]",
        f"across = {_multiple('column')} + tl.arange(0, {STRIP_COLUMNS})[None, :]",
        f"stride = {_multiple('columns')}",
        "offsets = down * stride + across",
        *_alignment(program),
        f"full = (stride == columns) & (column + {STRIP_COLUMNS} <= columns)",
        f"last = tl.where(full & aligned, end_row - {_WHOLE_ROWS}, -1)",
        *_loop(program, "whole", shape, "row <= last", [*body, f"row += {_WHOLE_ROWS}"]),
    ]


def _edge_strip(program: Program, function: str, rows_at_once: int) -> list[str]:
    def product(left: int, right: int, rank: int) -> str:
        # Past the edge it repeats the last row or column, which nothing stores.
        rows = f"part{left} + tl.minimum(i, end_row - 1) * {rank}"
        right_columns = f"part{right} + tl.minimum(j, columns - 1)"
        return f"{function}({rows}, {right_columns}, columns, {rank}, edge_zeros)"

    tile = Tile("edge", "part{} + i * columns + j".format, product)
    draw = statements.at_places("i * columns", "j")
    body = [
        f"i = row + tl.arange(0, {rows_at_once})[:, None]",
        f"j = column + tl.arange(0, {STRIP_COLUMNS})[None, :]",
        "inside0 = (i < end_row) & (j < columns)",
        *statements.loads(program, tile),
        *statements.arithmetic_and_stores(program, [tile], draw),
        f"row += {rows_at_once}",
    ]
    return _loop(program, "edge", (rows_at_once, STRIP_COLUMNS), "row < end_row", body)


def _loop(
    program: Program, name: str, shape: tuple[int, ...], condition: str, body: list[str]
) -> list[str]:
    return [
        f"{name}_zeros = tl.zeros({shape}, tl.float32)",
        *[f"{name}_sum{index} = {name}_zeros" for index in range(len(program.totals))],
        f"while {condition}:",
        *[f"    {line}" for line in body],
    ]


def _alignment(program: Program) -> list[str]:
    """Pointers that Triton knows to be aligned, and whether they are the parts' own."""
    lines = ["aligned = True"]
    for part, dtype in enumerate(program.part_dtypes):
        size = RUN * dtype.itemsize
        pointer = f"(address{part} & -{size}).to(tl.pointer_type({STORED[dtype]}))"
        lines.append(f"aligned{part} = tl.multiple_of({pointer}, {size})")
        lines.append(f"aligned &= address{part} & {size - 1} == 0")
    return lines


def _beside_loads(program: Program, name: str) -> str:
    parts = [first for op, first, *_ in program.code if op == "load"]
    return f"laid_out_like({name}, loaded{parts[0]}_0)" if parts else name


def _multiple(name: str) -> str:
    """A multiple of `RUN`, written so that Triton sees that it is one."""
    return f"({name} >> {RUN.bit_length() - 1}) * {RUN}"

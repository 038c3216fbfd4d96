"""Finding the tensors that a pass would leave as they are.

Only a number for each tensor can set them apart, so the program is followed with those numbers, as
far as zeros and ones decide it.
"""

import functools
from typing import Any

from zobench.kernels.program import Call, Program

Known = float | None
"""0.0, 1.0, or None for anything else."""


def touched_slots(call: Call) -> tuple[int, ...] | None:
    """Those of the call's slab that it changes or adds to a total. None if that cannot be told."""
    each = {part: numbers for part, p in enumerate(call.parts) if (numbers := p.numbers)}
    if not each:
        return None
    scalars = tuple(map(known, call.scalars))
    kinds = list(zip(*each.values(), strict=True))
    is_idle = {
        kind: _is_idle(call.program, scalars, tuple(zip(each, kind, strict=True)))
        for kind in set(kinds)
    }
    return tuple(slot for slot, kind in enumerate(kinds) if not is_idle[kind])


def known(number: float) -> Known:
    return number if number in (0.0, 1.0) else None


@functools.lru_cache(maxsize=4096)
def _is_idle(
    program: Program, scalars: tuple[Known, ...], each: tuple[tuple[int, Known], ...]
) -> bool:
    values: list[Any] = []  # each is known, or ("load", part)
    for op, first, *others in program.code:
        if op in ("scalar", "each"):
            values.append(scalars[first] if op == "scalar" else dict(each).get(first))
        elif op == "load":
            values.append((op, first))
        elif op in ("noise", "uniform", "device_scalar", "outer"):
            values.append(None)
        else:
            values.append(_result(program, op, *(values[at] for at in (first, *others))))
    keeps_all = all(values[at] == ("load", part) for part, at in program.stores)
    return keeps_all and all(values[at] == 0 for at in program.totals)


def _result(program: Program, op: str, first: Any, second: Any = None, third: Any = None) -> Any:
    if op == "where":
        return {0.0: third, 1.0: second}.get(first)
    if op == "round":
        is_stored = isinstance(first, tuple) and program.part_dtypes[first[1]] == program.dtype
        return first if is_stored or first in (0, 1) else None
    if op in ("abs", "sqrt", "floor"):
        return first if first in (0, 1) else None
    if op == "less":
        return float(first < second) if first in (0, 1) and second in (0, 1) else None
    if (op == "mul" and second == 0) or (op in ("mul", "div") and first == 0):
        return 0.0
    if op == "sub" and first == second == 1:
        return 0.0
    neutral = {"add": 0, "sub": 0, "mul": 1, "div": 1}.get(op, -1)
    return (
        first
        if second == neutral
        else second
        if first == neutral and op in ("add", "mul")
        else None
    )

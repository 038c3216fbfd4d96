"""The plain torch back end: any device, a block at a time. Every fast path must match it."""

from collections.abc import Callable
from typing import Any

import torch

from zobench.kernels.noise import normal, uniform
from zobench.kernels.program import Call
from zobench.kernels.slab import EXPONENT_BITS, LARGEST_POWER_BITS, compute_dtype, spacing_rule

_CPU_BLOCK = 1 << 16
_DEVICE_BLOCK = 1 << 20  # larger, because there a launch costs more than a cache miss

_OPS: dict[str, Callable[..., torch.Tensor]] = {
    "add": torch.add,
    "sub": torch.sub,
    "mul": torch.mul,
    "div": torch.div,
    "abs": torch.abs,
    "sqrt": torch.sqrt,
    "exp": torch.exp,
    "pow": torch.pow,
    "floor": torch.floor,
    "less": lambda a, b: (a < b).to(a.dtype),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
}


class PlainBackend:
    name = "plain"

    @torch.no_grad()
    def run(self, call: Call) -> list[Any]:
        slab = call.slab
        on_cpu = slab.device.type == "cpu"
        block = _CPU_BLOCK if on_cpu else _DEVICE_BLOCK
        dtype = compute_dtype(slab.dtype)
        scalars = [torch.full((), value, dtype=dtype, device=slab.device) for value in call.scalars]
        # Apple's GPUs have no float64.
        sum_dtype = torch.float32 if slab.device.type == "mps" else torch.float64
        sums = torch.zeros(len(call.program.totals), dtype=sum_dtype, device=slab.device)
        for slot in slab.slots:
            first, last = slab.extent(slot)
            for start in range(first, last, block):
                _run_block(call, scalars, sums, slot, start, min(start + block, last))
        return sums.tolist() if on_cpu else list(sums)


def _run_block(
    call: Call, scalars: list[torch.Tensor], sums: torch.Tensor, slot: int, start: int, stop: int
) -> None:
    slab, program = call.slab, call.program
    dtype = compute_dtype(slab.dtype)
    tensors = [part.tensors[slot] for part in call.parts]
    values: list[torch.Tensor] = []
    for op, *operands in program.code:
        first = operands[0]
        if op == "scalar":
            value = scalars[first]
        elif op == "device_scalar":
            value = call.device_scalars[first]
        elif op == "load":
            # A copy, since an earlier store may overwrite what a later one reads.
            value = tensors[first].view(-1)[start:stop].to(dtype, copy=True)
        elif op == "each":
            value = tensors[first].view(())
        elif op in ("noise", "uniform"):
            draw = normal if op == "noise" else uniform
            value = draw(call.keys[first], slab.ordinals[slot], start, stop, slab.device)
        elif op == "outer":
            value = _product_block(tensors[first], tensors[operands[1]], start, stop)
        elif op == "round":
            value = values[first].to(slab.dtype)
        elif op == "spacing":
            value = _spacing(values[first], slab.dtype)
        else:
            value = _OPS[op](*[values[operand] for operand in operands])
        values.append(value.to(dtype))
    for part, instruction in program.stores:
        offset = call.parts[part].offset
        tensors[part].view(-1)[start - offset : stop - offset] = values[instruction]
    for index, instruction in enumerate(program.totals):
        sums[index] += values[instruction].expand(stop - start).sum(dtype=sums.dtype)


def _spacing(value: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    share, least = spacing_rule(dtype)
    power = (value.view(torch.int32) & EXPONENT_BITS).clamp(max=LARGEST_POWER_BITS)
    return (power.view(torch.float32) * share).clamp(min=least)


def _product_block(left: torch.Tensor, right: torch.Tensor, start: int, stop: int) -> torch.Tensor:
    columns = right.shape[1]
    first_row, last_row = start // columns, -(-stop // columns)
    skipped = first_row * columns
    return (left[first_row:last_row] @ right).view(-1)[start - skipped : stop - skipped]

"""Launching generated Triton kernels: one launch per slab, and no wait for the device."""

import contextlib
import functools
import hashlib
import linecache
from typing import Any

import torch

from zobench.errors import NOTICEABLE, warn_slow
from zobench.kernels.cuda.codegen import WARPS, kernel_source, takes_strips
from zobench.kernels.program import Call, Program, compiling
from zobench.kernels.slab import SlabPart

# Fused multiply-adds would round differently from the other back ends.
OPTIONS = {"num_warps": WARPS, "enable_fp_fusion": False}


@functools.cache
def jit_kernel(program: Program, precise: bool) -> Any:
    source = kernel_source(program, precise)
    name = f"<zobench sweep {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    # Triton reads a kernel's source back through `inspect`.
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    namespace: dict[str, Any] = {"__name__": __name__}
    exec(compile(source, name, "exec"), namespace)
    return namespace["sweep"]


class TritonBackend:
    def __init__(self, precise: bool = False) -> None:
        """``precise`` gives the bits of the first release's kernels, at their speed."""
        self.name = "triton-precise" if precise else "triton"
        self._precise = precise
        self._launched: set[Program] = set()

    def run(self, call: Call) -> list[Any]:
        program, device = call.program, call.slab.device
        strips = takes_strips(program, self._precise)
        work = call.slab.strips if strips else call.slab.work
        if not self._precise and call.slab.size >= NOTICEABLE:
            _warn_of_narrow_accesses(call, strips)
        shape = (len(work), max(len(program.totals), 1))
        partials = torch.empty(shape, dtype=torch.float64, device=device)
        with contextlib.ExitStack() as stack:
            if program not in self._launched:
                stack.enter_context(compiling())
                self._launched.add(program)
            if device.type == "cuda":
                stack.enter_context(torch.cuda.device(device))
            jit_kernel(program, self._precise)[(len(work),)](
                work,
                partials,
                *[part.addresses for part in call.parts],
                *[scalar.float() for scalar in call.device_scalars],
                *call.scalars,
                *call.keys,
                **OPTIONS,
            )
        if program.totals and isinstance(call.slab, SlabPart):
            # Zeros for the skipped items, so that the sum takes the same order.
            rows, count = call.slab.rows_among(strips)
            partials = partials.new_zeros(count, shape[1]).index_copy_(0, rows, partials)
        return list(partials.sum(0)) if program.totals else []


def _warn_of_narrow_accesses(call: Call, strips: bool) -> None:
    if any(part.unaligned_size >= NOTICEABLE for part in call.parts):
        warn_slow(
            "Some tensors start at unaligned addresses, so the kernels move their weights one at "
            "a time. Give each its own memory, with p.data = p.data.clone()."
        )
    if not strips and call.program.count_of("outer"):
        warn_slow(
            "A pass with both outer() and noise on the same matrices cannot use tiles, and is "
            "several times slower than a pass with either."
        )

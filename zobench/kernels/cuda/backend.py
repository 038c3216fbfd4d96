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
def jit_kernel(program: Program, choice: str, staged: bool) -> Any:
    source = kernel_source(program, choice, staged)
    name = f"<zobench sweep {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    # Triton reads a kernel's source back through `inspect`.
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    namespace: dict[str, Any] = {"__name__": __name__}
    exec(compile(source, name, "exec"), namespace)
    return namespace["sweep"]


class TritonBackend:
    def __init__(self, choice: str = "auto") -> None:
        """``unrolled`` and ``precise`` give the bits of earlier kernels, at their speed."""
        self.name, self._choice = "triton" if choice == "auto" else f"triton-{choice}", choice
        self._launched: set[tuple[Program, bool]] = set()

    def run(self, call: Call) -> list[Any]:
        program, device = call.program, call.slab.device
        if self._choice != "auto":
            program = program._replace(repeats=())
        strips = takes_strips(program, self._choice)
        work = call.slab.strips if strips else call.slab.work
        if self._choice != "precise" and call.slab.size >= NOTICEABLE:
            _warn_of_narrow_accesses(call)
        staged = call.staged or (call.stage() if program.repeats else None)
        arguments: list[Any] = staged or [
            *[part.addresses for part in call.parts[1:]],
            *[scalar.float() for scalar in call.device_scalars],
            *call.scalars,
            *call.keys,
        ]
        shape = (len(work), max(len(program.totals), 1))
        partials = torch.empty(shape, dtype=torch.float64, device=device)
        with contextlib.ExitStack() as stack:
            if (program, bool(staged)) not in self._launched:
                stack.enter_context(compiling())
                self._launched.add((program, bool(staged)))
            if device.type == "cuda":
                stack.enter_context(torch.cuda.device(device))
            first = [part.addresses for part in call.parts[:1]]
            kernel = jit_kernel(program, self._choice, bool(staged))
            kernel[(len(work),)](work, partials, *first, *arguments, **OPTIONS)
        if program.totals and isinstance(call.slab, SlabPart):
            # Zeros for the skipped items, so that the sum takes the same order.
            rows, count = call.slab.rows_among(strips)
            partials = partials.new_zeros(count, shape[1]).index_copy_(0, rows, partials)
        return list(partials.sum(0)) if program.totals else []


def _warn_of_narrow_accesses(call: Call) -> None:
    if any(part.unaligned_size >= NOTICEABLE for part in call.parts):
        warn_slow(
            "Some tensors start at unaligned addresses, so the kernels move their weights one at "
            "a time. Give each its own memory, with p.data = p.data.clone()."
        )

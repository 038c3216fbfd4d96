"""Calling compiled sweeps."""

import ctypes
import functools
import platform
from array import array
from collections.abc import Callable
from typing import Any

import torch

from zobench.kernels.cpu.jit import host_features, load_kernel
from zobench.kernels.program import Call, Program, compiling
from zobench.kernels.slab import CHUNK

_SWEEP = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)


def supports(dtype: torch.dtype) -> bool:
    """Whether this processor can convert ``dtype`` without a library call."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return dtype != torch.float16 or not is_x86 or "+f16c" in host_features()


@functools.cache
def _kernel(program: Program) -> tuple[int, Callable[[int, int], None]]:
    with compiling():
        address = load_kernel(program)
    return address, _SWEEP(address)


@functools.cache
def _threaded() -> Callable[[int, int, int, int], None]:
    with compiling():
        from zobench.kernels.cpu.threads import run_on_threads
    return run_on_threads


class CpuBackend:
    name = "cpu"

    def run(self, call: Call) -> list[Any]:
        address, sweep = _kernel(call.program)
        work = call.slab.work
        items, totals = work.shape[0], len(call.program.totals)
        partials = array("d", bytes(8 * items * totals))
        tables = [part.addresses.data_ptr() for part in call.parts]
        header = [0, items, work.data_ptr(), partials.buffer_info()[0]]
        integers, scalars = array("q", header + tables + call.keys), array("d", call.scalars)
        pointers = integers.buffer_info()[0], scalars.buffer_info()[0]
        if call.slab.size > 2 * CHUNK and (threads := torch.get_num_threads()) > 1:
            _threaded()(address, *pointers, threads)
        else:
            sweep(*pointers)
        return [sum(partials[index * items : (index + 1) * items]) for index in range(totals)]

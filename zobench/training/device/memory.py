"""A run's peak memory, as what is allocated and not as the pages that have been touched.

A CPU's allocator keeps no peak, and the resident set depends on the holes that earlier runs left in
the heap. So the heap's use is read after torch's operations, in the few steps that matter.
"""

import contextlib
import ctypes
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import psutil
import torch

from zobench.kernels.torch_internals import TorchDispatchMode

_NOTICED_BYTES = 1 << 14


def memory_in_use(device: str) -> int:
    return torch.cuda.memory_allocated(device) if device.startswith("cuda") else _heap_meter()()


class PeakMemory:
    """The most in use from now on. On a CPU that is ``held``, and whatever is allocated later."""

    def __init__(self, device: str, held: int = 0) -> None:
        self._device, self._on_gpu = device, device.startswith("cuda")
        self._offset = 0 if self._on_gpu else held - memory_in_use(device)
        self._peak, self._below_peak = held, 0
        self.seconds = 0.0
        """Spent on watching."""
        self.forget_peak()

    def read(self) -> int:
        now = torch.cuda.max_memory_allocated if self._on_gpu else memory_in_use
        in_use = now(self._device) + self._offset
        self._peak = max(self._peak, in_use)
        self._below_peak = self._peak - in_use
        return self._peak

    def count(self, size: int) -> None:
        """Note a new tensor. A reading walks the whole heap, so it waits for a possible peak."""
        self._below_peak -= size
        if self._below_peak <= -_NOTICED_BYTES:
            start = time.perf_counter()
            self.read()
            self.seconds += time.perf_counter() - start

    def watching(self) -> contextlib.AbstractContextManager:
        """Around work whose temporary tensors are to count. A GPU counts them by itself."""
        self._below_peak = 0  # what came since the last reading was not counted
        return contextlib.nullcontext() if self._on_gpu else _Watching(self)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Around work that is not the method's, so that nothing of it counts."""
        self.read()
        before = memory_in_use(self._device)
        yield
        self._offset -= 0 if self._on_gpu else memory_in_use(self._device) - before
        self.forget_peak()

    def forget_peak(self) -> None:
        """What came and went since the last reading does not count."""
        if self._on_gpu:
            torch.cuda.reset_peak_memory_stats(self._device)


class _Watching(TorchDispatchMode):
    """Below autograd, where the backward pass and the parts of a composite operation show."""

    def __init__(self, meter: PeakMemory) -> None:
        super().__init__()
        self._meter = meter

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first use would import the compiler

    def __torch_dispatch__(self, work: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with self:  # in inference mode, composite operations arrive whole
            result = work.decompose(*args, **kwargs or {})
        if result is NotImplemented:
            result = work(*args, **kwargs or {})
            made = result if isinstance(result, tuple | list) else [result]
            self._meter.count(
                sum(each.numel() * each.itemsize for each in made if isinstance(each, torch.Tensor))
            )
        return result


class _HeapFigures(ctypes.Structure):
    _NAMES = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"
    _fields_ = list(zip(_NAMES.split(), [ctypes.c_size_t] * 10, strict=True))


@functools.cache
def _heap_meter() -> Callable[[], int]:
    """glibc's count, if torch allocates through it. Otherwise only the resident set is known."""
    with contextlib.suppress(OSError, AttributeError):
        mallinfo = ctypes.CDLL("libc.so.6").mallinfo2
        mallinfo.restype = _HeapFigures

        def in_use() -> int:
            figures = mallinfo()
            return figures.hblkhd + figures.uordblks

        before, tensor = in_use(), torch.empty(1 << 22, device="cpu")
        if in_use() - before > tensor.nbytes // 2:
            return in_use
    return lambda: psutil.Process().memory_info().rss

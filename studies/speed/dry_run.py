"""Taking steps on the CPU as a GPU would see them, without running the kernels."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from zobench.kernels.cpu.backend import CpuBackend
from zobench.kernels.program import Call


class _DeviceTotal(torch.Tensor):
    is_cpu = False  # so that kernels take it by its address


@contextlib.contextmanager
def recording_launches() -> Iterator[list[Call]]:
    """Collect the kernels' calls. The weights stay as they are, and every sum is a tensor of 1."""
    calls: list[Call] = []
    total = torch.ones(()).as_subclass(_DeviceTotal)

    def record(backend: CpuBackend, call: Call) -> list[Any]:
        calls.append(call)
        return [total] * len(call.program.totals)

    # Made-up sums would set off the warnings about rounding.
    with mock.patch.object(CpuBackend, "run", record), warnings.catch_warnings(action="ignore"):
        yield calls


@dataclass
class HostWork:
    operations: int = 0
    """torch's operations, and launches of the optimizer's kernels."""
    waits: int = 0
    """Times that the host needs a value from the device, or reads the training clock."""
    copies: int = 0
    """Tensors made from the host's data, each of which a GPU must be sent."""


@contextlib.contextmanager
def counting_host_work() -> Iterator[HostWork]:
    work = HostWork()

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(
            self, op: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            work.operations += 1
            work.waits += _needs_values(op, args)
            work.copies += op is torch.ops.aten.lift_fresh.default
            return op(*args, **kwargs or {})

    def waiting(function: Any) -> Any:
        def counted(*args: Any, **kwargs: Any) -> Any:
            work.waits += 1
            return function(*args, **kwargs)

        return counted

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("zobench.training.trainer.synchronise", waiting(id)))
        later = mock.patch("zobench.training.batches.BatchLoss.reads_later", True, create=True)
        stack.enter_context(later)
        # On the CPU these copy nothing, so the dispatcher does not see them.
        for name in ("tolist", "cpu"):
            method = waiting(getattr(torch.Tensor, name))
            stack.enter_context(mock.patch.object(torch.Tensor, name, method))
        launches = stack.enter_context(recording_launches())
        with Counting():
            yield work
        work.operations += len(launches)


def _needs_values(op: Any, args: Any) -> bool:
    if op is torch.ops.aten.index.Tensor:  # only a mask makes the result's shape depend on values
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    return op is torch.ops.aten.is_nonzero.default or not waits.isdisjoint(op.tags)

"""The private parts of torch that zobench uses. tests/test_internals.py fails if one goes away."""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode


def write_counts(tensors: Iterable[Tensor]) -> list[int]:
    """Each rises with every write through torch."""
    return [tensor._version for tensor in tensors]


def view_base(tensor: Tensor) -> Tensor:
    """The tensor that this is a view of, or itself."""
    return tensor if tensor._base is None else tensor._base


def add_to_each(tensors: list[Tensor], numbers: Sequence[float]) -> None:
    """In one launch."""
    torch._foreach_add_(tensors, [float(number) for number in numbers])


def children_of(module: nn.Module) -> dict[str, Any]:
    """Unlike ``named_children``, with empty places and with each name of a shared module."""
    return module._modules


def replace_children(module: nn.Module, children: dict[str, Any]) -> None:
    """For a shallow copy, whose own table of children is still the original's."""
    module._modules = children


def drop_hooks(tensor: Tensor) -> None:
    for hooks in (tensor._backward_hooks, tensor._post_accumulate_grad_hooks):
        (hooks or {}).clear()


@contextmanager
def keeping_global_settings() -> Iterator[None]:
    """Undo what the block does to every model: hooks on all modules, and torch's defaults."""
    names = [name for name in vars(nn.modules.module) if re.fullmatch("_global_.*hooks.*", name)]
    hooks = [(held := getattr(nn.modules.module, name), dict(held)) for name in names]
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    try:
        with torch.set_grad_enabled(torch.is_grad_enabled()):
            yield
    finally:
        for held, before in hooks:
            held.clear()
            held.update(before)
        torch.set_default_dtype(dtype)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


@contextmanager
def eagerly_under(mode: torch.overrides.TorchFunctionMode) -> Iterator[None]:
    """A compiled graph would not show the mode its operations."""
    is_possible = "torch._dynamo" in sys.modules  # which is slow to import
    with torch.compiler.set_stance("force_eager") if is_possible else nullcontext(), mode:
        yield


def is_out_of_memory(error: BaseException | None) -> bool:
    while error is not None:
        # torch's CPU allocator, and mapping a file, raise plain errors.
        refused = isinstance(error, RuntimeError | OSError) and "allocate memory" in str(error)
        if refused or isinstance(error, MemoryError | torch.OutOfMemoryError):
            return True
        error = error.__cause__
    return False

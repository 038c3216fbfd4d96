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


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one launch for each dtype."""
    for dtype in {target.dtype for target in targets}:
        pairs = [pair for pair in zip(targets, sources, strict=True) if pair[0].dtype == dtype]
        torch._foreach_copy_([pair[0] for pair in pairs], [pair[1] for pair in pairs])


def multiply_each(tensors: Sequence[Tensor], factors: Sequence[Tensor] | int) -> Sequence[Tensor]:
    """In one call."""
    return torch._foreach_mul(list(tensors), factors) if tensors else []  # type: ignore[arg-type]


def unowned(tensor: Tensor) -> Tensor:
    """A tensor on the same memory, which does not keep that from being freed."""
    held = tensor.untyped_storage()
    memory = torch._C._construct_storage_from_data_pointer(
        held.data_ptr(), held.device, held.nbytes()
    )
    return tensor.new_empty(0).set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())


def function_modes() -> list[Any]:
    return torch.overrides._get_current_function_mode_stack()


without_function_modes = torch._C.DisableTorchFunction


def addresses_of(tensors: Iterable[Tensor]) -> tuple[int, ...]:
    with without_function_modes():  # which would be asked about each
        return tuple(map(Tensor.data_ptr, tensors))


def is_watched() -> bool:
    """Whether a hook on all modules, or a dispatch mode, wants to see what a model does."""
    hooks = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
    return bool(hooks or torch._C._len_torch_dispatch_stack())


def is_out_of_memory(error: BaseException | None) -> bool:
    while error is not None:
        # torch's CPU allocator, and mapping a file, raise plain errors.
        refused = isinstance(error, RuntimeError | OSError) and "allocate memory" in str(error)
        if refused or isinstance(error, MemoryError | torch.OutOfMemoryError):
            return True
        error = error.__cause__
    return False

"""Whether kernels may follow a tensor's address, and whether that address still holds."""

import ctypes
import os
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor


def defect(tensor: Any) -> str | None:
    """Why ``tensor`` has no plain memory to read, and the fix. It continues "The tensor ..."."""
    if not isinstance(tensor, Tensor):
        return f"is a {type(tensor).__name__}, not a tensor."
    if torch.nn.parameter.is_lazy(tensor):
        return "is not initialised yet. Run one forward pass first."
    if type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return (
            f"is a {type(tensor).__name__}, which has no plain memory of its own, as with sharded "
            "or quantised weights. Freeze it and train adapters, or keep a whole copy of the model "
            "on each rank and pass process_group=."
        )
    if tensor.is_nested or tensor.layout != torch.strided or tensor.is_neg():
        return "is sparse, nested or lazily negated. Make it an ordinary dense tensor."
    if tensor.is_meta:
        return "is on the meta device. Load the weights before making the optimizer."
    if not tensor.numel():
        return None
    try:
        storage = tensor.untyped_storage()
        held = storage.nbytes() if storage.data_ptr() else 0
    except RuntimeError:
        held = 0
    if held < (tensor.storage_offset() + _reach(tensor)) * tensor.itemsize:
        return (
            "has no memory behind it, as when sharding or offloading frees a layer. Keep what "
            "is trained in memory."
        )
    return None


def write_defect(tensor: Tensor) -> str | None:
    """Like `defect`, for a tensor that is also to be written."""
    if (found := defect(tensor)) or not tensor.numel():
        return found
    if not tensor.is_contiguous() and _overlaps_itself(tensor):
        return "has entries that share memory, as after expand(). Give it its own with clone()."
    if tensor.is_cpu and not tensor.untyped_storage().resizable() and _is_read_only(tensor):
        return "lies in read-only memory, such as a mapped file. Give it its own with clone()."
    return None


def extent_key(tensor: Tensor) -> tuple[Any, ...]:
    """Equal for tensors that are the same weights, such as a matrix and its transpose."""
    is_dense = _reach(tensor) == tensor.numel()
    entries = tensor.numel() if is_dense else frozenset(_axes(tensor))
    return tensor.device, tensor.data_ptr(), tensor.dtype, entries


def overlapping(tensors: Sequence[Tensor]) -> Iterator[tuple[int, int]]:
    """The positions of any two tensors that share some memory."""
    spans = sorted(
        (str(t.device), t.data_ptr(), t.data_ptr() + _reach(t) * t.itemsize, index)
        for index, t in enumerate(tensors)
    )
    for number, (device, _, end, first) in enumerate(spans):
        for later in range(number + 1, len(spans)):
            other_device, start, _, second = spans[later]
            if other_device != device or start >= end:
                break
            if np.shares_memory(_outline(tensors[first]), _outline(tensors[second])):
                yield first, second


class Watch:
    """Notices when tensors stop lying where they did. It runs several times in every step."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._tensors = list(tensors)
        # Held, so that an address cannot be given to another tensor while we compare with it.
        self._storages = list({id(s): s for s in map(Tensor.untyped_storage, tensors)}.values())
        self._blocks = [storage.data_ptr() for storage in self._storages]
        self._sizes = [storage.nbytes() for storage in self._storages]
        self._addresses = list(map(Tensor.data_ptr, tensors))
        self._layouts = list(map(_layout, tensors))

    def moved(self) -> bool:
        """Whether any begins at another address."""
        try:
            return list(map(Tensor.data_ptr, self._tensors)) != self._addresses
        except RuntimeError:
            return True

    def resized(self) -> bool:
        """Whether the memory that they had has been freed, or has another size."""
        return list(map(torch.UntypedStorage.nbytes, self._storages)) != self._sizes

    def reallocated(self) -> bool:
        """Whether the memory that they had is gone. Quick for tensors that share one block."""
        blocks = list(map(torch.UntypedStorage.data_ptr, self._storages))
        return blocks != self._blocks or self.resized()

    def changed(self) -> bool:
        """In any way, but for their values."""
        return self.moved() or self.resized() or list(map(_layout, self._tensors)) != self._layouts

    def changed_at(self, index: int) -> bool:
        tensor = self._tensors[index]
        return (
            defect(tensor) is not None
            or tensor.data_ptr() != self._addresses[index]
            or _layout(tensor) != self._layouts[index]
        )


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.dtype, tensor.shape, tensor.stride(), tensor.requires_grad


def _axes(tensor: Tensor) -> list[tuple[int, int]]:
    """The stride and length of each axis that has more than one entry, innermost first."""
    return sorted(axis for axis in zip(tensor.stride(), tensor.shape, strict=True) if axis[1] > 1)


def _reach(tensor: Tensor) -> int:
    """How many elements lie from its first to its last."""
    if tensor.is_contiguous():
        return tensor.numel()
    return 1 + sum(stride * (length - 1) for stride, length in _axes(tensor))


def _overlaps_itself(tensor: Tensor) -> bool:
    reach = 1
    for stride, length in _axes(tensor):
        if stride < reach:
            return True
        reach += stride * (length - 1)
    return False


def _outline(tensor: Tensor) -> np.ndarray:
    """An array at the tensor's addresses, for NumPy's overlap test. It must never be read."""
    interface = {
        "data": (tensor.data_ptr(), True),
        "typestr": f"|V{tensor.itemsize}",
        "shape": tuple(tensor.shape),
        "strides": tuple(stride * tensor.itemsize for stride in tensor.stride()),
        "version": 3,
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface))


def _is_read_only(tensor: Tensor) -> bool:
    """Have the system copy a byte onto itself: it reports the fault that would kill us."""
    if not hasattr(os, "readv"):
        return False
    byte = (ctypes.c_char * 1).from_address(tensor.data_ptr())
    source, sink = os.pipe()
    try:
        os.write(sink, byte)
        os.readv(source, [byte])
    except OSError:
        return True
    finally:
        os.close(source)
        os.close(sink)
    return False

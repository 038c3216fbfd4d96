"""Nested state in one safetensors file, with no pickle: the structure is JSON in its header."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from zobench.atomic import atomic_path
from zobench.errors import DamagedFileError, NewerFormatError, UsageError

FORMAT_VERSION = 2


def write_tree(path: Path, tree: Any) -> None:
    """Atomically store dicts, lists and tuples of tensors, numbers, text, booleans and None."""
    tensors: dict[str, torch.Tensor] = {}
    structure = json.dumps(_flatten(tree, tensors))
    header = {
        "format_version": str(FORMAT_VERSION),
        "structure": structure,
        "checksum": checksum(tensors.values(), structure.encode()),
    }
    with atomic_path(path) as partial:
        try:
            save_file(tensors, partial, header)
        except SafetensorError as error:
            raise OSError(str(error)) from error


def read_tree(path: Path) -> Any:
    try:
        with safe_open(path, "pt") as file:
            header = file.metadata() or {}
            if (version := int(header["format_version"])) > FORMAT_VERSION:
                raise NewerFormatError(
                    f"{path} has format version {version}, and this zobench reads up to "
                    f"{FORMAT_VERSION}. Upgrade zobench."
                )
            tensors = [file.get_tensor(str(index)) for index in range(len(file.keys()))]
        if checksum(tensors, header["structure"].encode()) != header["checksum"]:
            raise ValueError("its checksum is wrong")
        return _rebuild(json.loads(header["structure"]), tensors)
    except NewerFormatError:
        raise
    except (SafetensorError, OSError, KeyError, ValueError) as error:
        raise DamagedFileError(f"{path} is damaged ({error}).") from error


def checksum(tensors: Any, start: bytes = b"") -> str:
    """A CRC of the tensors' bytes, read one tensor at a time."""
    crc = zlib.crc32(start)
    for tensor in tensors:
        crc = zlib.crc32(_bytes_of(tensor), crc)
    return f"{crc:08x}"


def _bytes_of(tensor: torch.Tensor) -> Any:
    flat = tensor.detach().cpu().reshape(-1)
    return flat.contiguous().view(torch.uint8).numpy() if flat.numel() else b""


def _flatten(node: Any, tensors: dict[str, torch.Tensor]) -> Any:
    if isinstance(node, torch.Tensor):
        # safetensors refuses tensors that overlap, and a state may list one twice.
        shared = any(node.data_ptr() == other.data_ptr() for other in tensors.values())
        tensors[str(len(tensors))] = node.detach().to("cpu", copy=shared).contiguous()
        return {"tensor": len(tensors) - 1}
    if isinstance(node, dict):
        return {"dict": [[_flatten(k, tensors), _flatten(v, tensors)] for k, v in node.items()]}
    if isinstance(node, list | tuple):
        items = [_flatten(item, tensors) for item in node]
        return items if isinstance(node, list) else {"tuple": items}
    if isinstance(node, np.generic):
        return node.item()
    if node is None or isinstance(node, str | int | float):
        return node
    raise UsageError(
        f"A {type(node).__name__} cannot be saved without pickle. Keep only tensors, numbers, "
        "text, lists and dicts in state_dict()."
    )


def _rebuild(node: Any, tensors: list[torch.Tensor]) -> Any:
    if isinstance(node, list):
        return [_rebuild(item, tensors) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "tensor":
        return tensors[content]
    items = _rebuild(content, tensors)
    return dict(items) if kind == "dict" else tuple(items)

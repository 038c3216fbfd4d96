"""Nested state in one safetensors file, with no pickle: the structure is JSON in its header.

The bytes are moved here, a piece at a time: the library wants all tensors in host memory at once.
"""

import json
import math
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from zobench.errors import DamagedFileError, NewerFormatError, UsageError
from zobench.files import atomic_path

FORMAT_VERSION = 4
_PIECE_BYTES = 16 << 20
_SIZE_BYTES = 8  # the header's length comes first, and the header is padded to a multiple of this
_DTYPES = {
    **{"F64": torch.float64, "F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16},
    **{"I64": torch.int64, "I32": torch.int32, "I16": torch.int16, "I8": torch.int8},
    **{"U64": torch.uint64, "U32": torch.uint32, "U16": torch.uint16, "U8": torch.uint8},
    **{"F8_E4M3": torch.float8_e4m3fn, "F8_E5M2": torch.float8_e5m2},
    **{"C64": torch.complex64, "BOOL": torch.bool},
}
_DTYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}


@dataclass(frozen=True)
class StoredTensor:
    """A tensor that is still in its file."""

    path: Path
    dtype: torch.dtype
    shape: tuple[int, ...]
    start: int
    end: int

    def read(self) -> torch.Tensor:
        if self.start == self.end:
            return torch.empty(self.shape, dtype=self.dtype)
        # NumPy's, because glibc cannot reuse the holes that torch's aligned blocks leave.
        memory = np.empty(self.end - self.start, np.uint8)
        with _reading(self.path), self.path.open("rb") as file:
            file.seek(self.start)
            if file.readinto(memory.data) != len(memory):
                raise ValueError("it is cut short")
        return torch.from_numpy(memory).view(self.dtype).view(self.shape)


def write_tree(path: Path | str, tree: Any) -> None:
    """Atomically store dicts, lists and tuples of tensors, numbers, text, booleans and None."""
    found: list[tuple[dict, torch.Tensor]] = []
    flat = _flatten(tree, found)
    # Wide types first, so that every tensor is aligned for a reader that maps the file.
    found.sort(key=lambda pair: -pair[1].itemsize)
    entries, offset = {}, 0
    for index, (reference, tensor) in enumerate(found):
        reference["tensor"], span = index, [offset, offset := offset + tensor.nbytes]
        dtype, shape = _DTYPE_NAMES[tensor.dtype], list(tensor.shape)
        entries[str(index)] = {"dtype": dtype, "shape": shape, "data_offsets": span}
    structure = json.dumps(flat)

    def header(crc: int) -> bytes:
        about = {"format_version": str(FORMAT_VERSION), "structure": structure}
        text = json.dumps({"__metadata__": about | {"checksum": f"{crc:08x}"}, **entries}).encode()
        text += b" " * (-len(text) % _SIZE_BYTES)
        return len(text).to_bytes(_SIZE_BYTES, "little") + text

    with atomic_path(Path(path)) as partial, partial.open("wb") as file:
        file.write(header(0))

        def written() -> Iterator[Any]:
            for piece in _pieces(tensor for _, tensor in found):
                yield piece
                file.write(piece)

        crc = _crc(written(), structure.encode())
        file.seek(0)
        file.write(header(crc))


def open_tree(path: Path | str) -> Any:
    """Verify the whole file, and return its tree with a `StoredTensor` for each tensor."""
    path = Path(path)
    with _reading(path), path.open("rb") as file:
        length, size = int.from_bytes(file.read(_SIZE_BYTES), "little"), path.stat().st_size
        if not 0 < length <= min(size, 1 << 27):
            raise ValueError("it has no header")
        entries = json.loads(file.read(length))
        about, start = entries.pop("__metadata__"), _SIZE_BYTES + length
        if (version := int(about["format_version"])) > FORMAT_VERSION:
            raise NewerFormatError(
                f"{path} has format version {version}, and this zobench reads up to "
                f"{FORMAT_VERSION}. Upgrade zobench."
            )
        tensors = [_stored(path, entries[str(index)], start) for index in range(len(entries))]
        if max((tensor.end for tensor in tensors), default=start) != size:
            raise ValueError("its size is wrong")

        def pieces() -> Iterator[bytes]:
            for tensor in tensors:
                file.seek(tensor.start)
                for at in range(tensor.start, tensor.end, _PIECE_BYTES):
                    yield file.read(min(_PIECE_BYTES, tensor.end - at))

        if f"{_crc(pieces(), about['structure'].encode()):08x}" != about["checksum"]:
            raise ValueError("its checksum is wrong")
        return _rebuild(json.loads(about["structure"]), tensors)


def read_tree(path: Path | str) -> Any:
    return in_memory(open_tree(path))


def in_memory(node: Any) -> Any:
    """A part of what `open_tree` gave, with its tensors read."""
    if isinstance(node, StoredTensor):
        return node.read()
    if isinstance(node, dict):
        return {key: in_memory(value) for key, value in node.items()}
    return type(node)(map(in_memory, node)) if isinstance(node, list | tuple) else node


def checksum(tensors: Iterable[torch.Tensor], start: bytes = b"") -> str:
    """A CRC of the tensors' bytes."""
    return f"{_crc(_pieces(tensors), start):08x}"


def _crc(pieces: Iterator[Any], start: bytes) -> int:
    """Large pieces are summed on another thread, while this one writes or fetches the next."""
    crc, pending = zlib.crc32(start), None
    with ThreadPoolExecutor(1) as thread:
        for piece in pieces:
            crc, pending = pending.result() if pending else crc, None
            if len(piece) < _PIECE_BYTES // 16:
                crc = zlib.crc32(piece, crc)
            else:
                pending = thread.submit(zlib.crc32, piece, crc)
        return pending.result() if pending else crc


def _pieces(tensors: Iterable[torch.Tensor]) -> Iterator[Any]:
    for tensor in tensors:
        if tensor.numel():
            for piece in _as_bytes(tensor).split(_PIECE_BYTES):
                yield piece.cpu().numpy()


def _as_bytes(tensor: torch.Tensor) -> torch.Tensor:
    flat = tensor.detach().contiguous().view(-1)
    # A single element counts as contiguous whatever its stride.
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8)


def _stored(path: Path, entry: dict[str, Any], start: int) -> StoredTensor:
    dtype, shape, (first, last) = _DTYPES[entry["dtype"]], entry["shape"], entry["data_offsets"]
    if min([first, *shape]) < 0 or last - first != math.prod(shape) * dtype.itemsize:
        raise ValueError("a tensor does not fill its place")
    return StoredTensor(path, dtype, tuple(shape), start + first, start + last)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except NewerFormatError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise DamagedFileError(f"{path} is damaged ({error}).") from error


def _flatten(node: Any, found: list[tuple[dict, torch.Tensor]]) -> Any:
    if isinstance(node, torch.Tensor) and node.dtype in _DTYPE_NAMES and not node.is_sparse:
        found.append(({}, node))
        return found[-1][0]
    if isinstance(node, dict):
        return {"dict": [[_flatten(k, found), _flatten(v, found)] for k, v in node.items()]}
    if isinstance(node, list | tuple):
        items = [_flatten(item, found) for item in node]
        return items if isinstance(node, list) else {"tuple": items}
    if isinstance(node, np.generic):
        return node.item()
    if node is None or isinstance(node, str | int | float):
        return node
    raise UsageError(
        f"A {type(node).__name__} cannot be saved without pickle. Keep only dense tensors, "
        "numbers, text, lists and dicts in state_dict()."
    )


def _rebuild(node: Any, tensors: list[StoredTensor]) -> Any:
    if isinstance(node, list):
        return [_rebuild(item, tensors) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "tensor":
        return tensors[content]
    items = _rebuild(content, tensors)
    return dict(items) if kind == "dict" else tuple(items)

"""The time to write and read a checkpoint, over that of moving its bytes and doing nothing else.

python -m studies.checkpoint_speed FOLDER [GIGABYTES]
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch

from zobench.tensor_files import open_tree, write_tree

_TENSOR_BYTES = 50_000_000
_REPEATS = 3


def write_bytes(path: Path, tensors: list[torch.Tensor]) -> None:
    with path.open("wb") as file:
        for tensor in tensors:
            file.write(tensor.numpy().data)
        file.flush()
        os.fsync(file.fileno())


def read_bytes(path: Path) -> None:
    with path.open("rb") as file:
        while file.read(_TENSOR_BYTES):
            pass


def verify_and_read(path: Path) -> None:
    for stored in open_tree(path):
        stored.read()


def seconds(work: Callable[..., None], path: Path, *arguments: object) -> float:
    """With the file out of the page cache, where the system allows that."""
    if path.exists() and hasattr(os, "posix_fadvise"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    start = time.perf_counter()
    work(path, *arguments)
    return time.perf_counter() - start


def main(parent: str, gigabytes: str = "2") -> None:
    count = max(1, round(float(gigabytes) * 1e9 / _TENSOR_BYTES))
    tensors = [torch.rand(_TENSOR_BYTES // 4)] * count
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        plain, ours = Path(folder, "plain"), Path(folder, "checkpoint")
        for name, baseline, work, arguments in (
            ("write", write_bytes, write_tree, [tensors]),
            ("verify and read", read_bytes, verify_and_read, []),
        ):
            pairs = [
                (seconds(baseline, plain, *arguments), seconds(work, ours, *arguments))
                for _ in range(_REPEATS)
            ]
            disk, taken = map(min, zip(*pairs, strict=True))
            rate = count * _TENSOR_BYTES / 1e9 / taken
            print(f"{name}: {rate:.2f} GB/s, {taken / disk:.2f} times as long as the bytes alone")


if __name__ == "__main__":
    main(*sys.argv[1:])

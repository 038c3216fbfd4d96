"""Time spent compiling kernels, which a training clock leaves out."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_seconds, _depth = 0.0, 0


def compile_seconds() -> float:
    return _seconds


def is_compiling() -> bool:
    return _depth > 0


@contextmanager
def compiling() -> Iterator[None]:
    global _seconds, _depth
    _depth += 1
    before, start = _seconds, time.perf_counter()
    try:
        yield
    finally:
        _depth -= 1
        _seconds = before + time.perf_counter() - start

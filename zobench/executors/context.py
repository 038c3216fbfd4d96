"""What a job needs of, hears from and tells whoever started it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple


class Interrupted(KeyboardInterrupt):
    """Work stopped on request. Running the same command again continues it."""


class ProgressUpdate(NamedTuple):
    share_done: float | None
    """None while the job cannot tell, as when it rebuilds its earlier steps."""
    text: str = ""
    share_resumed: float = 0.0
    """The part of ``share_done`` that the job found done when it began."""


@dataclass(frozen=True)
class Context:
    should_stop: Callable[[], bool] = lambda: False
    report: Callable[[ProgressUpdate], None] = lambda news: None
    is_reused: bool = False
    """Further jobs will come to this process, so what they share is worth keeping."""
    retire: Callable[[], None] = lambda: None
    """Asks that this process take no further job, where the executor can start another."""


@contextmanager
def noting_signals(*numbers: int) -> Iterator[list[int]]:
    """Collect signals instead of dying of them, so that work can stop between two steps."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        numbers = ()

    def note(number: int, frame: Any) -> None:
        received.append(number)

    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@dataclass(frozen=True)
class Needs:
    host_bytes: int = 4 << 30
    checkpoint_bytes: int = 0
    """The most that it writes when it is told to stop."""

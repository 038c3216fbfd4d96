"""Ending a step that would never end by itself."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from zobench.errors import ZobenchError
from zobench.kernels.program import is_compiling

HUNG = "A step did not end: "
"""How the error of such a run starts."""
HANG_SECONDS = 60.0
_CALLS_PER_SECOND = 100  # of the limit
_SECONDS_PER_WEIGHT = 1e-6  # for slow passes over a large model
# Ticks and not a clock, so that a process which was suspended for an hour has lost only one.
_TICKS = 10


class HungError(ZobenchError):
    """A method's step did not end."""


class _Expired(BaseException):
    """Not an Exception, which the method might catch."""


class Watchdog:
    """Limits the time that a step spends outside the model, and its calls of the model."""

    def __init__(self, seconds: float = HANG_SECONDS, weights: int = 0) -> None:
        self._seconds = seconds + _SECONDS_PER_WEIGHT * weights
        self._most_calls = max(int(_CALLS_PER_SECOND * seconds), 1000)
        self._calls = self._ticks = 0
        self._in_model = False

    @contextmanager
    def step(self) -> Iterator[None]:
        self._calls = self._ticks = 0
        has_timer = threading.current_thread() is threading.main_thread()
        if has_timer:
            handler = signal.signal(signal.SIGALRM, self._tick)
            timer = signal.setitimer(signal.ITIMER_REAL, *[self._seconds / _TICKS] * 2)
        try:
            yield
        except _Expired as why:
            raise HungError(f"{HUNG}{why}. If it needs that, raise hang_seconds.") from None
        finally:
            if has_timer:
                signal.setitimer(signal.ITIMER_REAL, *timer)
                signal.signal(signal.SIGALRM, handler)

    @contextmanager
    def model_call(self) -> Iterator[None]:
        self._calls += 1
        if self._calls > self._most_calls:
            raise _Expired(f"it asked for over {self._most_calls:,} losses")
        self._in_model = True
        try:
            yield
        finally:
            self._in_model = False

    def _tick(self, *_: Any) -> None:
        self._ticks += not (self._in_model or is_compiling())
        if self._ticks >= _TICKS:
            raise _Expired(f"it spent over {self._seconds:.0f} s outside the model")

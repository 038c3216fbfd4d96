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

    def __init__(
        self, seconds: float = HANG_SECONDS, weights: int = 0, shares_alarm: bool = False
    ) -> None:
        """``shares_alarm`` leaves SIGALRM to the model's calls, for a reward's own time limit."""
        self._seconds = seconds + _SECONDS_PER_WEIGHT * weights
        self._most_calls = max(int(_CALLS_PER_SECOND * seconds), 1000)
        self._calls = self._ticks = 0
        self._in_model, self._shares_alarm = False, shares_alarm
        self._waiting: tuple[Any, tuple[float, float]] | None = None
        """In a step, the handler and the timer that are not in force."""

    @contextmanager
    def step(self) -> Iterator[None]:
        self._calls = self._ticks = 0
        if threading.current_thread() is threading.main_thread():
            self._waiting = self._tick, (self._seconds / _TICKS, self._seconds / _TICKS)
        self._swap_alarm()
        try:
            yield
        except _Expired as why:
            raise HungError(f"{HUNG}{why}. If it needs that, raise hang_seconds.") from None
        finally:
            self._swap_alarm()
            self._waiting = None

    @contextmanager
    def model_call(self) -> Iterator[None]:
        self._calls += 1
        if self._calls > self._most_calls:
            raise _Expired(f"it asked for over {self._most_calls:,} losses")
        self._in_model = True
        self._swap_alarm(self._shares_alarm)
        try:
            yield
        finally:
            self._swap_alarm(self._shares_alarm)
            self._in_model = False

    def _swap_alarm(self, is_wanted: bool = True) -> None:
        if is_wanted and self._waiting:
            handler, timer = self._waiting
            left = signal.setitimer(signal.ITIMER_REAL, 0)
            self._waiting = signal.signal(signal.SIGALRM, handler), left
            signal.setitimer(signal.ITIMER_REAL, *timer)

    def _tick(self, *_: Any) -> None:
        self._ticks += not (self._in_model or is_compiling())
        if self._ticks >= _TICKS:
            raise _Expired(f"it spent over {self._seconds:.0f} s outside the model")

"""What a check of this machine found."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from zobench.errors import ZobenchError


@dataclass(frozen=True)
class Diagnosis:
    check: str
    status: Literal["ok", "warning", "failed"]
    detail: str
    """What was found and, unless all is well, the fix."""
    found_gpu: bool = False


def attempt(check: str, work: Callable[[], str | Diagnosis], fix: str = "") -> Diagnosis:
    """``work`` describes what it found, or raises. ``fix`` is for errors that name none."""
    try:
        found = work()
    except Exception as error:
        return failure(check, error, fix)
    return found if isinstance(found, Diagnosis) else Diagnosis(check, "ok", found)


def failure(check: str, error: Exception, fix: str = "") -> Diagnosis:
    if isinstance(error, ZobenchError):
        return Diagnosis(check, "failed", str(error))
    return Diagnosis(check, "failed", f"{type(error).__name__}: {error}. {fix}".strip())

"""The errors and warnings that zobench raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable

NOTICEABLE = 1 << 20
"""With fewer weights than this, a slow path costs too little to mention."""


class ZobenchError(Exception):
    """Something could not be carried out. The message names the cause and the fix."""


class UsageError(ZobenchError, ValueError):
    """Wrong usage or input. The command line exits with 2."""


class DamagedFileError(ZobenchError):
    """A file is truncated, or is not what zobench wrote."""


class NewerFormatError(UsageError):
    """A file was written by a later zobench."""


class StepError(ZobenchError, RuntimeError):
    """A step was abandoned: the probe is undone and no update was made."""


class NonFiniteLossError(StepError):
    """The closure returned NaN or an infinity."""


class ClosureError(StepError):
    """The closure raised (see ``__cause__``) or did not return a scalar."""


def unknown(what: str, name: str, choices: Iterable[str]) -> UsageError:
    """The error for a name that is not among ``choices``, suggesting the nearest one."""
    choices = list(choices)
    nearest = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return UsageError(f"Unknown {what} {name!r}. {hint}Choose from: {', '.join(choices)}.")


class SlowKernelsWarning(RuntimeWarning):
    """The optimizer's passes are slower than they could be, which matters in a timed comparison."""


def warn_slow(message: str) -> None:
    # Always from this line, so that Python shows each message once.
    warnings.warn(message, SlowKernelsWarning, stacklevel=1)

"""Telling the user that the work is done right, but slowly."""

import warnings

NOTICEABLE = 1 << 20
"""With fewer weights than this, a slow path costs too little to mention."""


class SlowKernelsWarning(RuntimeWarning):
    """The optimizer's passes are slower than they could be, which matters in a timed comparison."""


def warn_slow(message: str) -> None:
    # Always from this line, so that Python shows each message once.
    warnings.warn(message, SlowKernelsWarning, stacklevel=1)

"""The kinds of budget, and their limits as people write them."""

import contextlib
import math
import re
from typing import Literal

from zobench.errors import UsageError

BudgetKind = Literal["steps", "wallclock", "forwards"]
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_limit(limit: float | str, budget: BudgetKind) -> float:
    """``2000``, ``90s``, ``45m`` or ``2h`` as steps, forwards or seconds."""
    match = re.fullmatch(
        r"(\d[\d_]*\.?\d*|\.\d+)(e[+-]?\d+)?\s*([a-z]*)", str(limit).strip().lower()
    )
    if not match or match[3] not in _SECONDS:
        raise UsageError(f"Cannot read the limit {limit!r}. Write it like 2000, 90s, 45m or 2h.")
    value = float(match[1].replace("_", "") + (match[2] or "")) * _SECONDS[match[3]]
    if not math.isfinite(value):
        raise UsageError(f"The limit {limit!r} is too large.")
    if budget != "wallclock" and (match[3] or not value.is_integer()):
        raise UsageError(
            f"A limit in {budget} is a whole number, not {limit!r}. For a time, add --budget "
            "wallclock."
        )
    return value


def parse_duration(time: float | str) -> float:
    """The seconds of ``--within``."""
    is_bare = isinstance(time, str) and not time.strip()[-1:].isalpha()  # 12 may mean hours
    with contextlib.suppress(UsageError):
        if not is_bare and (seconds := parse_limit(time, "wallclock")):
            return seconds
    raise UsageError(f"Cannot read --within {time!r}. Give a time, such as 90s, 45m, 12h or 2d.")

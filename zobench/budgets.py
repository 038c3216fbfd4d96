"""The budgets on which methods are matched. A new one is a subclass and an entry in `BUDGETS`."""

import contextlib
import math
import re
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

from zobench.errors import UsageError

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class Cost(NamedTuple):
    """What a run has spent, or what a step will."""

    steps: float
    forwards: float
    seconds: float


class Budget:
    """Says where a run is cut. It never changes the run's steps."""

    name: ClassVar[str]
    axis: ClassVar[str]
    """The field of `Cost` that it counts."""
    column: ClassVar[str]
    """The same in a result file."""
    unit: ClassVar[str]
    """As it follows a number in a table."""
    suffixes: ClassVar[dict[str, float]]
    """What may follow a number in ``--at``, and the size of each."""
    timed: ClassVar[bool] = False
    """Its results hold for one kind of hardware only."""

    def spent(self, cost: Cost) -> float:
        return getattr(cost, self.axis)

    def default_limit(self, steps: int, one_step: Cost) -> float:
        """What ConMeZO spends on the suite's ``steps``."""
        return self.rounded(steps * self.spent(one_step))

    def rounded(self, limit: float) -> float:
        return float(round(limit))

    def spell(self, limit: float) -> str:
        return f"{limit:,.0f}"

    def parse(self, limit: float | str) -> float:
        value, suffix = _number_and_suffix(limit)
        if suffix or not value.is_integer():
            raise UsageError(
                f"A limit in {self.name} is a whole number, not {limit!r}. For a time, add "
                "--budget wallclock."
            )
        return value


class Steps(Budget):
    name, axis, column, unit = "steps", "steps", "step", "steps"
    suffixes = dict.fromkeys(["", "step", "steps"], 1)


class Forwards(Budget):
    name = axis = column = unit = "forwards"
    suffixes = dict.fromkeys(["f", "forward", "forwards"], 1)


class WallClock(Budget):
    name, axis, column, unit = "wallclock", "seconds", "train_seconds", "s of wall-clock"
    suffixes = {"s": 1, "seconds": 1, "m": 60, "min": 60, "h": 3600}
    timed = True

    def rounded(self, limit: float) -> float:
        return float(f"{limit:.3g}")

    def spell(self, limit: float) -> str:
        return duration(limit)

    def parse(self, limit: float | str) -> float:
        value, suffix = _number_and_suffix(limit)
        return value * _SECONDS[suffix]


BUDGETS: dict[str, Budget] = {each.name: each for each in (Steps(), WallClock(), Forwards())}
AXES = {axis: b.column for axis in Cost._fields for b in BUDGETS.values() if b.axis == axis}
"""Each cost, with its column."""

if TYPE_CHECKING:
    BudgetName = str
else:
    BudgetName = Literal[*BUDGETS]


def parse_duration(time: float | str) -> float:
    """The seconds of ``--within``."""
    is_bare = isinstance(time, str) and not time.strip()[-1:].isalpha()  # 12 may mean hours
    with contextlib.suppress(UsageError):
        if not is_bare and (seconds := WallClock().parse(time)):
            return seconds
    raise UsageError(f"Cannot read --within {time!r}. Give a time, such as 90s, 45m, 12h or 2d.")


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def _number_and_suffix(limit: float | str) -> tuple[float, str]:
    match = re.fullmatch(
        r"(\d[\d_]*\.?\d*|\.\d+)(e[+-]?\d+)?\s*([a-z]*)", str(limit).strip().lower()
    )
    if not match or match[3] not in _SECONDS:
        raise UsageError(f"Cannot read the limit {limit!r}. Write it like 2000, 90s, 45m or 2h.")
    value = float(match[1].replace("_", "") + (match[2] or ""))
    if not math.isfinite(value * _SECONDS[match[3]]):
        raise UsageError(f"The limit {limit!r} is too large.")
    return value, match[3]

"""The values that a hyperparameter may take: rules that refuse bad ones, and search spaces."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from zobench.errors import UsageError

MOST_PROBE_DRIFT = 0.01
"""Of the weights' norm."""
MOST_SLOPE_NOISE = 0.25
"""The share of noise in the slopes beyond which there is a warning."""


@dataclass(frozen=True)
class Rule:
    """What a hyperparameter must be."""

    wording: str
    holds: Callable[[Any], bool]
    per_group: bool = False
    """Whether parameter groups may differ in it."""


def number(wording: str, holds: Callable[[Any], bool], per_group: bool = False) -> Rule:
    def is_valid(value: Any) -> bool:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        return is_number and math.isfinite(value) and holds(value)

    return Rule(wording, is_valid, per_group)


def whole(least: int) -> Rule:
    return number(
        f"a whole number of {least} or more", lambda n: isinstance(n, Integral) and int(n) >= least
    )


def one_of(*options: Any) -> Rule:
    return Rule(" or ".join(map(repr, options)), lambda value: value in options)


RATE = number("a number of 0 or more", lambda value: value >= 0, per_group=True)
POSITIVE = number("a number above 0", lambda value: value > 0)
FRACTION = number("at least 0 and below 1", lambda value: 0 <= value < 1)
GROUP_FRACTION = Rule(FRACTION.wording, FRACTION.holds, per_group=True)
SEED = number(
    "a whole number from 0 to 2**64 - 1", lambda n: isinstance(n, Integral) and 0 <= int(n) < 2**64
)
COMMON_RULES = {
    "lr": RATE,
    "weight_decay": RATE,
    "eps": POSITIVE,
    "seed": SEED,
    "rounding": one_of("auto", "fused", "released", "exact"),
}


def check(owner: str, values: Mapping[str, Any], rules: Mapping[str, Rule]) -> None:
    for name, rule in rules.items():
        if name in values and not rule.holds(values[name]):
            raise UsageError(f"{owner}: {name} must be {rule.wording}, not {values[name]!r}.")


@dataclass(frozen=True)
class Around:
    """Log-uniform, from ``factor`` times below the suite's value to ``factor`` times above.

    Good rates differ by five decades between suites, so a method cannot name absolute bounds.
    """

    factor: float = 10.0

    def __post_init__(self) -> None:
        if not self.factor > 1:
            raise UsageError(f"Around() takes a factor above 1, not {self.factor!r}.")

    def at(self, position: float, centre: Any) -> float:
        """The value at ``position``, between 0 and 1."""
        return float(f"{centre * self.factor ** (2 * position - 1):.3g}")


@dataclass(frozen=True, init=False)
class Choice:
    """One of a few values."""

    values: tuple[Any, ...]

    def __init__(self, *values: Any) -> None:
        if not values:
            raise UsageError("Choice() takes at least one value.")
        object.__setattr__(self, "values", values)

    def at(self, position: float, centre: Any) -> Any:
        return self.values[min(int(position * len(self.values)), len(self.values) - 1)]


SearchSpace = dict[str, Around | Choice]

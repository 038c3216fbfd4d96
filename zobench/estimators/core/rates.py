"""Further rates that follow ``lr``, because torch's schedulers know of that one alone.

A parameter group keeps each such rate as it was set, beside the ``lr`` that held at the time.
"""

from typing import Any

_SET_AT = "rates_as_set"


def scheduled(group: dict[str, Any], name: str) -> float:
    """The rate ``name``, scaled by as much as ``lr`` has changed since that rate was set."""
    if _SET_AT not in group or name not in group[_SET_AT]:
        set_rate(group, name, group[name], group.get("initial_lr", group["lr"]))
    rate, lr = group[_SET_AT][name]
    if rate != group[name]:
        rate, lr = set_rate(group, name, group[name], group["lr"] or lr)
    return rate * (group["lr"] / lr) if lr else rate


def set_rate(group: dict[str, Any], name: str, rate: float, lr: float) -> list[float]:
    """Make ``rate`` the value of ``name`` whenever the group's learning rate is ``lr``."""
    group[name] = rate
    group[_SET_AT] = {**group.get(_SET_AT, {}), name: [rate, lr]}
    return [rate, lr]

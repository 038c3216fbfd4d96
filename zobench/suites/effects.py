"""What a suite key bears on. Each key declares one of these, and nothing else lists keys."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Condition = Callable[[Any], Any]
"""Takes the suite. A key that is not in force is left out, so that it splits nothing."""


def always(suite: Any) -> bool:
    return True


def never(suite: Any) -> bool:
    return False


@dataclass(frozen=True)
class Effect:
    protocol: Condition = never
    """When it is part of a run's id, and runs must agree in it to share a table."""
    ends_tuning: Condition = never
    """When settings that were tuned for one value say nothing about another."""
    observes_only: bool = False
    """It changes what is recorded and not the steps, so a longer run may differ in it."""
    in_id: bool = False
    """Part of a run's id, though runs that differ in it may share a table."""
    stored: bool = True
    """It is in each run's ``config``."""
    repeated: bool = True
    """The command that repeats one run passes it on."""
    searches: bool = False
    """It shapes a tuning, and means nothing to the suite that the tuning writes."""
    opt_in: bool = False
    """A table names it when it is in force."""


def protocol(when: Condition = always, **more: Any) -> Effect:
    return Effect(protocol=when, **more)


def training(when: Condition = always) -> Effect:
    """For what is trained, and on which loss."""
    return Effect(protocol=when, ends_tuning=when)


STORED = Effect()
"""It changes no result."""
OWN_COLUMN = Effect(repeated=False)
"""Results, ids and commands carry it by themselves."""
UNSTORED = Effect(stored=False)
"""A label, a path, or settings that a run stores once they are resolved."""
GRID = Effect(stored=False, repeated=False)
"""It says which runs there are."""
SEARCH = Effect(stored=False, repeated=False, searches=True)

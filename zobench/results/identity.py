"""What a result depends on. Every id, key and grouping of runs is a part of this one description.

Each part names what it leaves out, so a new column or suite key reaches all of them by itself.
"""

import hashlib
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from zobench.results.run import canonical, slowdowns_of
from zobench.results.schema import RunInfo

ALGORITHM_VERSION = 1
"""Raise this when a change alters what a run computes, so that old results are not reused."""

_INPUTS = [column.name for column in fields(RunInfo) if not column.metadata.get("harmless")]
_OF_SEED = {"seed", "data_fingerprint"}
_OF_METHOD = {"method", "hyperparameters", "method_fingerprint", "arithmetic", "role", "settings"}
OF_TASK = {"task", "task_fingerprint", "metric", "limit", "slowdowns", "price"}
"""The conditions in which the columns of one table may differ."""


def digest(value: Any) -> str:
    return hashlib.sha256(canonical(value).encode()).hexdigest()[:16]


def run_id(info: RunInfo) -> str:
    return digest([ALGORITHM_VERSION, _inputs(info) | _keys_in_id(info)])


def path_id(info: RunInfo) -> str:
    """Equal for runs that take the same steps, however far they go and wherever they evaluate."""
    return _of_steps(info, {"limit", "share"})


def price_key(info: RunInfo) -> str:
    """Equal for runs whose examples cost the same, apart from their method and their machine."""
    unpriced = {"suite", "model", "budget", "limit", "share", "hardware", "slowdowns", "price"}
    return _of_steps(info, unpriced | _OF_METHOD | _OF_SEED)


def conditions(info: RunInfo) -> dict[str, Any]:
    """What runs of one task must agree in to be compared, each as a hashable value."""
    found = without(_inputs(info), _OF_METHOD | _OF_SEED | {"share"}) | {"limit": info.full_limit}
    found["protocol"], found["slowdowns"] = canonical(info.protocol), slowdowns_of(info)
    # The prices of one list share MeZO's.
    return found | {"metric": info.metric, "price": info.price.get("mezo", 0.0)}


def without(facts: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in facts.items() if name not in names}


def _inputs(info: RunInfo) -> dict[str, Any]:
    found = {name: getattr(info, name) for name in _INPUTS}
    # The machine decides a result only through a clock.
    found |= {"hardware": info.timed_on if info.is_timed else "", "slowdowns": slowdowns_of(info)}
    # These count only when they are in use, so that runs from before them keep their ids.
    unused = {"price": {}, "slowdowns": (), "arithmetic": 1, "share": 1.0}
    return without(found, [name for name, value in unused.items() if found[name] == value])


def _keys_in_id(info: RunInfo) -> dict[str, Any]:
    from zobench.suites.keys import keys_where  # tables need none, and pydantic is slow to import

    found = {name: info.config.get(name) for name in keys_where("in_id")}
    # A trial that counts by its best checkpoint is evaluated more often, and never dropped.
    is_by_best = info.is_trial and info.config.get("tune_by") == "best"
    return found | {"tune_by": "best"} if is_by_best else found


def _of_steps(info: RunInfo, left_out: set[str]) -> str:
    from zobench.suites.keys import keys_where

    observing = keys_where("observes_only") | {"tune_by"}
    found = without(_inputs(info) | _keys_in_id(info), left_out | observing)
    return digest(found | {"protocol": without(info.protocol, observing)})

"""One run, described completely enough for any worker to carry it out."""

import hashlib
import os
import re
from dataclasses import dataclass
from typing import Any

from zobench.models.locate import ModelSource
from zobench.registry import Method
from zobench.results.run import canonical
from zobench.results.schema import RunInfo
from zobench.suites.keys import Suite, keys_where
from zobench.tasks.example import Example, TaskData

ALGORITHM_VERSION = 1
"""Raise this when a change alters what a run computes, so that old results are not reused."""
_SMALL_DEV = 1000


@dataclass(frozen=True)
class Setup:
    """What all methods share for one task and seed."""

    suite: Suite
    task: str
    seed: int
    task_fingerprint: str
    model: ModelSource | None = None
    data: TaskData | None = None
    """None, like ``model``, for the quadratic."""
    typical_rows: tuple[Example, ...] = ()
    """With ``compile``, one fixed seed's training rows, so that all seeds share their graphs."""

    @property
    def objective(self) -> str:
        """``loss`` or ``metric``. A reward has no loss but itself."""
        return "metric" if self.data and self.data.scoring.reward else self.suite.objective


@dataclass(frozen=True)
class RunSpec:
    setup: Setup
    method: Method
    info: RunInfo
    """The result's description, as far as it is known beforehand."""
    lengthens: RunInfo | None = None
    """A finished run that differs only in being shorter. Its steps are replayed, not retaken."""

    @property
    def scores_dev(self) -> bool:
        """A run without steps chooses nothing, and a large dev set would be most of its time."""
        info = self.info
        return bool(info.limit) or info.role == "trial" or info.dev_rows <= _SMALL_DEV

    @property
    def label(self) -> str:
        return f"{self.info.task} {self.info.method} seed {self.info.seed}"


def digest(value: Any) -> str:
    return hashlib.sha256(canonical(value).encode()).hexdigest()[:16]


def run_id(info: RunInfo) -> str:
    """A hash of everything that determines the outcome."""
    names = (
        "suite model task method seed budget limit role settings hyperparameters protocol "
        "model_fingerprint task_fingerprint data_fingerprint method_fingerprint"
    )
    facts = {name: getattr(info, name) for name in names.split()}
    facts["hardware"] = info.timed_on if info.is_timed else ""
    if info.price:
        facts["price"] = info.price
    facts |= {name: info.config.get(name) for name in keys_where("in_id")}
    if info.is_timed and info.slowdowns:
        facts["slowdowns"] = info.slowdowns
    if info.arithmetic > 1:
        facts["arithmetic"] = info.arithmetic
    return digest([ALGORITHM_VERSION, facts])


def without_paths(text: str) -> str:
    """``text`` with each absolute path cut to its last part. Results get published."""
    return re.sub(
        r"(?<![\w.:/)\]])/(?:[^/\s'\"]+/)+", "", text.replace(os.path.expanduser("~/"), "/home/")
    )

"""One run, described completely enough for any worker to carry it out."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from zobench.models.locate import ModelSource
from zobench.registry import Method
from zobench.results.schema import RunInfo
from zobench.suites.keys import Suite, keys_where
from zobench.tasks.example import Example, TaskData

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
    widens: bool = False
    """Its training passes are in float32, since its slopes would otherwise be noise."""

    def for_row(self, method: Method, hyperparameters: Mapping[str, Any]) -> "Setup":
        """With the batch size and the trained weights that the method sets for itself."""
        return replace(self, suite=self.suite.with_keys(method.row_keys(hyperparameters)))

    @property
    def mean_batch_size(self) -> float:
        """An epoch's last batch may be short. The quadratic's batch is its one example."""
        rows = len(self.data.train) if self.data else 1
        return rows / math.ceil(rows / self.suite.batch_size)

    def described(self, device: str) -> RunInfo:
        """What its runs on ``device`` have in common, whatever their method and limit."""
        suite, model, data = self.suite, self.model, self.data
        config = suite.model_dump(mode="json", include=keys_where("stored"))
        info = RunInfo(
            run_id="",
            suite=suite.name,
            model=model.name if model else "quadratic",
            task=self.task,
            method="",
            seed=self.seed,
            budget=suite.budget,
            limit=0,
            metric=data.scoring.metric if data else "objective",
            protocol=suite.protocol(),
            config=config | {"device": device.partition(":")[0]},
            model_fingerprint=model.fingerprint if model else "",
            task_fingerprint=self.task_fingerprint,
            data_fingerprint=data.fingerprint if data else self.task_fingerprint,
        )
        if data:
            info.train_rows, info.dev_rows, info.test_rows = map(
                len, (data.train, data.dev, data.test)
            )
            info.config |= {"classes": list(data.scoring.classes)} if data.scoring.classes else {}
            info.config["usage"] = data.usage
        return info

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
        return bool(info.limit) or info.is_trial or info.dev_rows <= _SMALL_DEV

    @property
    def forward_size(self) -> int:
        """The examples in a counted forward: the suite's batch, or the quadratic's one example."""
        return self.info.protocol.get("batch_size", 1)

    @property
    def label(self) -> str:
        return f"{self.info.task} {self.info.method} seed {self.info.seed}"


def without_paths(text: str) -> str:
    """``text`` with each absolute path cut to its last part. Results get published."""
    return re.sub(
        r"(?<![\w.:/)\]])/(?:[^/\s'\"]+/)+", "", text.replace(os.path.expanduser("~/"), "/home/")
    )

"""What the measurements share."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from studies.speed.shapes import random_model
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.training.spec import Setup

EIGHT = load_suite("roberta").suite.methods
Row = tuple[str, str, str]
"""What was measured, the result, and the figures behind it."""


@dataclass(frozen=True)
class Sources:
    tokenizer: str
    data_dir: str | None
    models: Path

    def keys(self, shape: str, **keys: Any) -> dict[str, Any]:
        model = str(random_model(shape, self.tokenizer, self.models))
        common = {"model": model, "data_dir": self.data_dir, "dtype": "float32", "device": "cpu"}
        return common | {"tasks": "sst2"} | keys

    def setup(self, shape: str, **keys: Any) -> Setup:
        """The first seed of the paper's suite for this family."""
        suite = load_suite(shape.partition("-")[0], self.keys(shape, **keys)).suite
        return gather(suite, suite.seeds[:1]).setups[0]


def best_times(work: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each one's best time. They take turns, so that a slow spell hits all alike."""
    best = dict.fromkeys(work, float("inf"))
    for _ in range(rounds):
        for name, function in work.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best

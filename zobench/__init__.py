"""A like-for-like benchmark of zeroth-order optimizers for fine-tuning language models."""

import importlib
from typing import Any

from zobench.errors import ClosureError, NonFiniteLossError, StepError, UsageError, ZobenchError
from zobench.estimators.validation import Around, Choice
from zobench.registry import BUILT_IN, create

__version__ = "0.4.0"

# Imported on first use, so that `--help`, `list` and `table` never wait for torch.
_LAZY = {
    **{attribute: f"estimators.{module}" for module, attribute, _ in BUILT_IN.values()},
    "ZOEstimator": "estimators.base",
    **dict.fromkeys(
        ["average", "by_shape", "combine", "maximum", "outer", "per_tensor", "where"],
        "kernels.expr",
    ),
    **dict.fromkeys(["minimum", "rademacher", "stochastically_rounded"], "kernels.expr"),
    "ZOTrainer": "zo_trainer",
    **dict.fromkeys(["run", "tune", "compare"], "harness.api"),
    "doctor": "harness.doctor.checkup",
    "fetch": "harness.api",
    "train": "harness.train.api",
    "export": "harness.export",
    "check": "harness.conformance",
    "catalog": "suites",
    "table": "results.api",
    "report": "results.api",
    **dict.fromkeys(["leaderboard", "curves"], "results.api"),
}

__all__ = [
    "Around",
    "Choice",
    "ClosureError",
    "NonFiniteLossError",
    "StepError",
    "UsageError",
    "ZobenchError",
    "create",
    *_LAZY,
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'zobench' has no attribute {name!r}")
    return getattr(importlib.import_module(f"zobench.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})

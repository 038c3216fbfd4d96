"""One run in memory, what it counts for, and what slowed it."""

import json
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from zobench.budgets import BUDGETS
from zobench.results.measure import Measure, Scale
from zobench.results.schema import NAN, Evaluation, RunInfo

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
_LATE = np.array([5, 6, 7, 8]) / 8
_SLOW_KERNELS = ("plain", "triton-precise")
_MEANINGS = {
    "plain kernels": "plain torch for the passes over the weights",
    "triton-precise kernels": "the slower, precise GPU kernels",
    "no batching": "one row at a time",
    "no padding": "batches of equally long rows only",
    "no head_positions": "logits at every position",
    "no head_words": "logits for the whole vocabulary",
    "no packing": "padded batches",
    "no last_layer": "the last layer at every position",
    "no cached_generation": "generation without a cache",
    "no batched_generation": "generation for one prompt at a time",
}


@dataclass(eq=False)
class Run:
    info: RunInfo
    curve: dict[str, np.ndarray]
    """One array for each field of `Evaluation`, in the order of steps."""
    source: str = ""
    """The folder or packed file that it was read from."""

    @property
    def is_objective(self) -> bool:
        return self.info.metric == "objective"

    @property
    def broke_down(self) -> bool:
        """Diverged or ran out of memory: a result of the method, unlike a failed run."""
        return self.info.status in ("diverged", "oom")

    @cached_property
    def variant(self) -> tuple[str, str, int]:
        """What must agree for two runs of one method to be pooled."""
        info = self.info
        return canonical(info.hyperparameters), info.method_fingerprint, info.arithmetic

    @property
    def seconds_per_forward(self) -> float:
        return self.last("train_seconds") / (self.last("forwards") or NAN)

    def last(self, column: str) -> float:
        values = self.curve[column]
        return float(values[-1]) if len(values) else NAN

    def selected(self, column: str) -> float:
        values = self.curve[column][self.curve["selected"]]
        return float(values[0]) if len(values) else NAN

    def zero_shot(self, column: str) -> float:
        values = self.curve[column][self.curve["step"] == 0]
        return float(values[0]) if len(values) else NAN

    def late_mean(
        self, column: str, share: float | None = None, scale: Scale | None = None
    ) -> float:
        """The mean over the last half of the run, or of its start up to a share of the full limit.

        With ``scale`` it is a merit. NaN if the run has no evaluation by the end of that time.
        """
        from scipy.interpolate import PchipInterpolator

        info, known = self.info, np.isfinite(self.curve[column])
        spent, places = np.unique(self.curve[BUDGETS[info.budget].column][known], return_index=True)
        values, share = self.curve[column][known][places], share or info.share
        # An evaluation comes after the step that passes its mark.
        if len(spent) < 2 or (share < info.share and spent[1] > 1.5 * share * info.full_limit):
            return NAN
        first = spent[1] if share == info.share else 0
        # Straight lines between a few evaluations would cut a curve's bend.
        curve = PchipInterpolator(spent, scale.merit(values) if scale else values)
        return float(curve((_LATE * share * info.full_limit).clip(first, spent[-1])).mean())

    def level(self, column: str, scale: Scale, start: "Run", share: float | None = None) -> float:
        """`late_mean` as a merit. A run that broke down or failed stays at ``start``."""
        if self.info.status == "done" and self.last("step"):
            return self.late_mean(column, share, scale)
        return float(scale.merit(np.array(start.zero_shot(column))))

    def result(self, measure: Measure) -> float:
        """The figure that enters a mean, or NaN when the run has none."""
        scale = measure.scale(self.is_objective)
        if self.broke_down:
            # Any milder stand-in could beat what the run would have scored had it gone on.
            # A reward can be negative.
            return (
                float(np.nanmin([0.0, *self.curve[scale.column]])) if scale.is_score else math.inf
            )
        if self.info.status == "failed":
            return NAN
        return (self.selected if measure.score == "best" else self.last)(scale.column)

    def diagnostic(self, name: str) -> np.ndarray:
        """Its value at each evaluation, NaN where it was not measured."""
        texts = self.curve["diagnostics"]
        return np.array([json.loads(t).get(name) if name in t else NAN for t in texts], float)

    def evaluations(self) -> list[Evaluation]:
        columns = {name: values.tolist() for name, values in self.curve.items()}
        columns["diagnostics"] = [json.loads(text) for text in columns["diagnostics"]]
        rows = zip(*columns.values(), strict=True)
        return [Evaluation(**dict(zip(columns, row, strict=True))) for row in rows]


def precedence(run: Run) -> tuple[Any, ...]:
    """Of several attempts at one run, the least counts. Scores have no say in it."""
    info = run.info
    status = {"diverged": 0, "done": 1, "oom": 2, "unfinished": 3}.get(info.status, 4)
    seconds = np.nan_to_num(run.last("train_seconds"))
    return status, info.disturbed, info.run_id, info.hardware, seconds


def one_per_seed(runs: Iterable[Run]) -> list[Run]:
    by_seed = group_by(runs, lambda run: run.info.seed)
    return [
        attempts[0] if len(attempts) == 1 else min(attempts, key=precedence)
        for _, attempts in sorted(by_seed.items())
    ]


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def canonical(value: Any) -> str:
    """JSON text that is equal for equal settings: ``lr=1`` and ``lr=1.0`` are one setting."""
    return json.dumps(_whole_floats_as_ints(value), sort_keys=True)


def _whole_floats_as_ints(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _whole_floats_as_ints(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_whole_floats_as_ints(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def slowdowns(backend: str, device: str, dtype: str, dropped: Iterable[str] = ()) -> list[str]:
    """Empty in the ordinary case. ``dropped`` are the shortcuts that failed their check."""
    kind = device.partition(":")[0]
    has_no_others = kind == "mps" or (kind, dtype) == ("cuda", "float64")
    kernels = [f"{backend} kernels"] if backend in _SLOW_KERNELS and not has_no_others else []
    return kernels + [f"no {name}" for name in sorted(dropped)]


def slowdowns_of(info: RunInfo) -> tuple[str, ...]:
    """Those that set a run apart, which only a timed run's do."""
    if not info.is_timed:
        return ()
    device, dtype = (info.config.get(key, "") for key in ("device", "dtype"))
    return tuple(info.slowdowns or slowdowns(info.backend, device, dtype))


def in_words(names: Iterable[str]) -> str:
    return ", ".join(_MEANINGS.get(name, name) for name in names)

"""Ranking a tuning's trials on dev alone, and reasons why its winners may not suit a run."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import TYPE_CHECKING, Any, cast

from zobench.budgets import BUDGETS
from zobench.results.run import Run, group_by, one_per_seed
from zobench.results.schema import NAN, RunInfo
from zobench.results.store import runs_of

if TYPE_CHECKING:
    import pandas as pd
MOST_BUDGET_RATIO = 2.0
SCHEDULES = ("warmup_steps", "decay_steps")
"""The hyperparameters that shrink with the run."""
_LITTLE, _NOTHING = 1e-2, 1e-3  # shares of the dev loss


@dataclass
class Trial:
    """One setting of one method on one task, over its seeds."""

    runs: list[Run]
    read: Callable[[Run, str], float] = Run.selected
    """Where its runs count: at their best checkpoints, at their ends, or over their last half."""

    @property
    def hyperparameters(self) -> dict[str, Any]:
        return self.runs[0].info.hyperparameters

    @property
    def select_by(self) -> str:
        run = self.runs[0]
        return "dev_loss" if run.is_objective else run.info.config.get("select_by", "dev_score")

    @property
    def value(self) -> float:
        """The mean dev figure, or NaN unless every seed finished."""
        return self.mean(self.select_by)

    def mean(self, column: str) -> float:
        values = [self.read(r, column) if r.info.status == "done" else NAN for r in self.runs]
        return fmean(values) if all(map(math.isfinite, values)) else NAN

    @property
    def first_loss(self) -> float:
        return fmean(run.zero_shot("dev_loss") for run in self.runs)

    @property
    def improved(self) -> bool:
        """Whether it finished, with a lower dev loss than it began with."""
        return math.isfinite(self.value) and not self.mean("dev_loss") >= self.first_loss

    def order(self) -> tuple[int, float, float, tuple[str, str, int]]:
        # A mean over more seeds outranks one over fewer, which is likelier to be luck.
        seeds = len(self.runs) if math.isfinite(self.value) else 0
        # Rounded, so that equal counts of right answers tie however they fall on the seeds.
        first = -round(self.value, 12) if self.select_by == "dev_score" else self.value
        second = self.mean("dev_loss")
        return -seeds, _nan_last(first), _nan_last(second), self.runs[0].variant


def ranked(runs: Iterable[Run]) -> dict[tuple[str, str], list[Trial]]:
    """(task, method) -> its trials, best first."""
    trials = [run for run in runs if run.info.role == "trial"]
    searches = group_by(trials, lambda run: (run.info.task, run.info.method))
    return {
        key: sorted(trials_among(own), key=Trial.order) for key, own in sorted(searches.items())
    }


def trials_among(runs: Sequence[Run]) -> list[Trial]:
    """One for each setting among runs of one method on one task."""
    by_end = any(r.info.role == "trial" and r.info.config.get("tune_by") == "end" for r in runs)
    settings = group_by(runs, lambda run: (run.variant, run.info.share, run.info.role == "scout"))
    return [
        Trial(one_per_seed(own), Run.last if by_end else Run.selected) for own in settings.values()
    ]


def is_rate(name: str) -> bool:
    return name.endswith("lr")


def rates_of(hyperparameters: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in hyperparameters.items() if is_rate(name)}


def edges(trials: list[Trial]) -> dict[str, int]:
    """The searched numbers whose best value may lie below (-1) or above (1) all that were tried."""
    found, winner = {}, trials[0]
    # Where all rates are too low, a dev row or two pick the winner, and only the loss shows it.
    lowest = min(trials, key=lambda trial: _nan_last(trial.mean("dev_loss")))
    noise = 0.5 / math.sqrt(winner.runs[0].info.dev_rows or math.inf)
    is_flat = winner.select_by == "dev_score" and winner.value - lowest.value <= noise
    # Rates that are far too low hardly move the loss, which may then drift up as well as down.
    is_too_low = _stay_within(_LITTLE, trials)
    for name, value in winner.hyperparameters.items():
        tried = [trial.hyperparameters.get(name) for trial in trials]
        if all(isinstance(each, int | float) for each in tried):
            values = set(cast(list[float], tried))
            # A choice between two or three options has no inside worth speaking of.
            is_range = len(values) > (1 if is_rate(name) else 3)
            if is_range and value in (min(values), max(values)):
                found[name] = 1 if value == max(values) else -1
            still_falls = is_flat and lowest.hyperparameters.get(name) == max(values)
            if is_range and is_rate(name) and (still_falls or is_too_low):
                found[name] = 1
    return found


def ways_to_search(trials: list[Trial], names: Sequence[str]) -> dict[str, int]:
    """Which of these ranges are worth extending, downwards (-1) or upwards (1)."""
    found = {name: way for name, way in edges(trials).items() if name in names}
    # If even the winner did harm, it won by chance among rates that are all too high.
    if not (trials[0].improved or _stay_within(_LITTLE, trials)):
        found = dict.fromkeys(names, -1)
    for name in filter(is_rate, names):
        # Below two rates that do nothing there is no gain. At one, gain and harm may cancel.
        least = sorted(trials, key=lambda trial: trial.hyperparameters[name])[:2]
        if found.get(name) == -1 and _stay_within(_NOTHING, least):
            del found[name]
    return found


def rank_trials(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Rank the settings of each task and method in the frame of one tuning run. Rank 1 wins.

    ``value`` is the mean over seeds of the dev figure that `tune_by` names. It is NaN, and the
    setting ranks last, when a seed diverged, ran out of memory or failed. More seeds rank first.
    """
    import pandas as pd

    rows = [
        (task, method, json.dumps(trial.hyperparameters, sort_keys=True), trial.value, rank)
        for (task, method), trials in ranked(runs_of(frame)).items()
        for rank, trial in enumerate(trials, 1)
    ]
    return pd.DataFrame(rows, columns=["task", "method", "hyperparameters", "value", "rank"])


def _stay_within(share: float, trials: Sequence[Trial]) -> bool:
    """Whether all end with about the dev loss that they began with."""
    return all(math.isclose(t.mean("dev_loss"), t.first_loss, rel_tol=share) for t in trials)


def _nan_last(value: float) -> float:
    return math.inf if math.isnan(value) else value


def on_an_edge(info: RunInfo) -> bool:
    return bool(info.tuning.get("edges"))


def tuned_for_other_source(info: RunInfo) -> bool:
    return bool(info.tuning) and info.tuning.get("source", "") != info.method_fingerprint


def tuned_for_other_length(info: RunInfo, steps: float = NAN) -> bool:
    """``steps`` is what the run took. The same seconds buy other steps on another machine."""
    record = info.tuning
    if not (record and info.limit):
        return False
    same_kind = record.get("budget") == info.budget
    limit = record.get("limit" if same_kind else BUDGETS[info.budget].axis)
    lengths = [(steps, record.get("steps"))]
    if not (info.is_timed and steps > 0):
        lengths.append((info.limit, limit))
    return any(
        ours > MOST_BUDGET_RATIO * theirs or theirs > MOST_BUDGET_RATIO * ours
        for ours, theirs in lengths
        if theirs
    )


def is_tuned(info: RunInfo, steps: float) -> bool:
    """For this model, task, length and source, by a search that ended inside its range."""
    doubts = on_an_edge(info), tuned_for_other_source(info), tuned_for_other_length(info, steps)
    return info.settings == "tuned" and not any(doubts)


def mostly_warm_up(info: RunInfo, steps: float) -> bool:
    warmup_steps = info.hyperparameters.get("warmup_steps")
    return isinstance(warmup_steps, int | float) and 0 < steps < 2 * warmup_steps

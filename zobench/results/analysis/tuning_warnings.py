"""Reasons why a run's settings may not suit it. The plan and the tables give the same ones."""

from zobench.budgets import BUDGETS
from zobench.results.schema import NAN, RunInfo

MOST_BUDGET_RATIO = 2.0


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


def mostly_warm_up(info: RunInfo, steps: float) -> bool:
    warmup_steps = info.hyperparameters.get("warmup_steps")
    return isinstance(warmup_steps, int | float) and 0 < steps < 2 * warmup_steps

"""Which runs a table is about, and at which point of their curves."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zobench.budgets import BUDGETS
from zobench.errors import UsageError, unknown
from zobench.registry import split_variant, variant_name
from zobench.results import wording
from zobench.results.run import Run, group_by
from zobench.results.trials import SCHEDULES, Trial, is_rate, trials_among

Listed = str | Iterable[str] | None
_UNITS = {
    suffix: (name, size)
    for name, budget in BUDGETS.items()
    for suffix, size in budget.suffixes.items()
}


@dataclass(frozen=True)
class Point:
    """A place on every learning curve."""

    budget: str
    amount: float

    @classmethod
    def parse(cls, text: str | float) -> "Point":
        plain = re.sub(r"(?<=\d)[,_](?=\d{3})", "", str(text).strip().lower())
        match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?)\s*([a-z]*)", plain)
        if not match or match[2] not in _UNITS or not float(match[1]):
            raise UsageError(
                f"Cannot read --at {text!r}. Write 1500 for a step, 3000forwards, or 90s."
            )
        budget, size = _UNITS[match[2]]
        return cls(budget, float(match[1]) * size)

    def __str__(self) -> str:
        return f"{wording.amount(self.amount)} {BUDGETS[self.budget].unit}"

    @property
    def column(self) -> str:
        return BUDGETS[self.budget].column


def listed(names: Listed) -> list[str]:
    items = names.split(",") if isinstance(names, str) else names or []
    return [item.strip() for item in items if item.strip()]


def renames(given: Mapping[str, str] | Listed) -> dict[str, str]:
    """From a mapping, or from ``old=New`` texts."""
    if isinstance(given, Mapping):
        return dict(given)
    pairs = {}
    for text in [given] if isinstance(given, str) else given or []:
        # A row's label may itself hold an equals sign, inside its brackets.
        if not (match := re.fullmatch(r"((?:[^=(]|\(.*?\))+)=(.*\S.*)", text)):
            raise UsageError(f"--rename takes old=New, as in --rename mine=Ours, not {text!r}.")
        pairs[match[1].strip()] = match[2].strip()
    return pairs


def matches(run: Run, wanted: str) -> bool:
    """``wanted`` is a method, ``method@source`` or ``method@key=value``."""
    if is_named(run, wanted):
        return True
    name, *conditions = wanted.split("@")
    return run.info.method.lower() == name.lower() and all(meets(run, c) for c in conditions)


def is_named(run: Run, wanted: str) -> bool:
    return run.info.method.lower() == variant_name(*split_variant(wanted)).lower()


def meets(run: Run, condition: str) -> bool:
    key, _, value = condition.rpartition("=")
    if key in ("", "source"):
        return run.info.method_fingerprint.startswith(value)
    return is_spelled(
        (run.info.hyperparameters | {"arithmetic": run.info.arithmetic}).get(key), value
    )


def is_spelled(value: object, text: str) -> bool:
    try:
        return value == float(text)
    except ValueError:
        return wording.setting(value) == text


def select(runs: Sequence[Run], methods: Listed, tasks: Listed) -> list[Run]:
    for task in listed(tasks):
        if all(run.info.task != task for run in runs):
            raise unknown("task in these results", task, sorted({run.info.task for run in runs}))
    runs = [run for run in runs if run.info.task in (listed(tasks) or [run.info.task])]
    for method in listed(methods):
        require_method(runs, method)
    wanted = listed(methods)
    return [run for run in runs if not wanted or any(matches(run, each) for each in wanted)]


def require_method(runs: Sequence[Run], wanted: str) -> None:
    if not any(matches(run, wanted) for run in runs):
        names = {run.info.method for run in runs}
        sources = {f"{r.info.method}@{s[:8]}" for r in runs if (s := r.info.method_fingerprint)}
        raise unknown("method in these results", wanted, sorted(names | sources))


def best_of_sweeps(runs: Sequence[Run]) -> tuple[list[Run], dict[str, int]]:
    """Of settings that compete, the best on dev; and for each method, how many competed."""
    kept = [run for run in runs if not run.info.config.get("best_of_sweep")]
    competing = (run for run in runs if run.info.config.get("best_of_sweep"))
    counts = {}
    for (_, method), own in group_by(competing, lambda r: (r.info.task, r.info.method)).items():
        settings = trials_among(own)
        kept += min(settings, key=Trial.order).runs
        if len(settings) > 1:
            counts[method] = len(settings)
    return kept, counts


def read_at(run: Run, point: Point, best_so_far: bool = False) -> Run:
    """The run as it stood at its last evaluation up to ``point``.

    It has no result if it ended sooner, or had no evaluation by then.
    """
    info, spent, steps = run.info, run.curve[point.column], run.curve["step"]
    got_there = run.last(point.column) >= point.amount or (
        info.status == "done" and info.budget == point.budget and info.limit >= point.amount
    )
    if run.broke_down and run.last(point.column) <= point.amount:
        return run
    # An evaluation comes after the step that passes its mark, however much that step costs.
    by_then = spent - spent / np.maximum(steps, 1) < point.amount
    if _is_a_mark(run, point) and not np.isclose(spent, point.amount).any():
        by_then[: np.searchsorted(spent, point.amount) + 1] = True
    kept = ~np.isnan(run.curve["dev_loss"]) & (by_then if got_there else steps == 0)
    curve = {name: values[kept] for name, values in run.curve.items()}
    curve["selected"] = np.zeros(kept.sum(), bool)
    cut = Run(replace(info, status="done") if got_there else info, curve)
    if cut.last("step") > 0:
        curve["selected"][_best_row(cut) if best_so_far else -1] = True
    return cut


def _is_a_mark(run: Run, point: Point) -> bool:
    """Whether the run was due to be evaluated there."""
    info = run.info
    number = point.amount * info.protocol.get("evaluations", 1) / (info.limit or 1)
    return point.budget == info.budget and abs(number - round(number)) < 1e-6


def _best_row(run: Run) -> int:
    """As the training loop selects."""
    by_score = Trial([run]).select_by == "dev_score"
    merit = run.curve["dev_score"] if by_score else -run.curve["dev_loss"]
    extra = run.info.config.get("evaluate_at", [])
    passed_over = np.isin(
        run.curve["step"], [0, *(at for at in extra if not _is_a_mark(run, Point("steps", at)))]
    )
    return int(np.where(passed_over, -np.inf, merit).argmax())


def could_replace(other: Run, chosen: Run) -> bool:
    """Whether ``other`` is the same row's at another rate, length or swept setting."""

    def all_but_rates(run: Run) -> tuple[object, ...]:
        settings = run.info.hyperparameters.items()
        kept = {name: value for name, value in settings if not (is_rate(name) or name in SCHEDULES)}
        return kept, run.variant[1:]

    if other.info.role == "run":
        return bool(chosen.info.config.get("best_of_sweep")) and other.variant != chosen.variant
    return all_but_rates(other) == all_but_rates(chosen)


def at_best_rates(runs: Sequence[Run]) -> list[Run]:
    """The same runs, with a study's rate that ends best on dev in the place of the tuning's.

    Studies of formats 2 and 3 ran all seeds at several rates, and did not scout one.
    """
    changed: dict[Run, dict[str, Any]] = {}
    for own in group_by(runs, lambda run: (run.info.task, run.info.method)).values():
        neighbours = trials_among(
            [r for r in own if (r.info.role, r.info.share) == ("neighbour", 1)]
        )
        for winner in trials_among([run for run in own if run.info.role == "run"]):
            if not all(run.info.study for run in winner.runs):
                continue  # a study of format 2 keeps its tables
            rivals = [t for t in neighbours if could_replace(t.runs[0], winner.runs[0])]
            if (best := _best_on_shared_seeds(winner, rivals)) is not winner:
                label = {
                    name: getattr(winner.runs[0].info, name) for name in ("settings", "tuning")
                }
                changed |= {run: {"role": "neighbour"} for run in winner.runs}
                changed |= {run: {"role": "run", **label} for run in best.runs}
    return [replace(r, info=replace(r.info, **changed[r])) if r in changed else r for r in runs]


def _best_on_shared_seeds(winner: Trial, rivals: Sequence[Trial]) -> Trial:
    def seeds(trial: Trial) -> set[int]:
        return {run.info.seed for run in trial.runs if run.info.status != "unfinished"}

    # Time may have run out in the middle of the last seeds.
    whole = [t for t in rivals if len(seeds(t) & seeds(winner)) >= 0.8 * len(seeds(winner))]
    if not (whole and (shared := seeds(winner).intersection(*map(seeds, whole)))):
        return winner
    cut = [Trial([r for r in t.runs if r.info.seed in shared], Run.last) for t in (winner, *whole)]
    return (winner, *whole)[min(range(len(cut)), key=lambda index: cut[index].order()[:3])]

"""Like with like: which runs may share a table, and which may share a row."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import median
from typing import Any

from zobench.budgets import BUDGETS
from zobench.results import wording
from zobench.results.identity import OF_TASK, conditions, without
from zobench.results.run import Run, canonical, group_by, in_words, one_per_seed, slowdowns_of
from zobench.results.schema import RunInfo

# Results that were stored apart are split more readily than seeds that were stored together.
_UNLIKE_SOURCES, _UNLIKE_SEEDS = 1.25, 1.4
_LEAST_SEEDS = 3


@dataclass
class Group:
    """Runs that were made under the same conditions."""

    runs: list[Run]
    apart_because: str = ""
    by_speed: bool = False
    """Only its machine's speed sets it apart from another group."""

    @property
    def info(self) -> RunInfo:
        return max((run.info for run in self.runs), key=lambda info: info.share)

    @property
    def is_objective(self) -> bool:
        return self.runs[0].is_objective

    @cached_property
    def tasks(self) -> dict[str, RunInfo]:
        """Each task with one of its runs, which stands for its limit, metric and fingerprint."""
        infos = sorted((run.info for run in self.runs), key=lambda info: (info.task, info.share))
        return {info.task: info for info in infos}

    @cached_property
    def hardware(self) -> list[str]:
        return sorted({run.info.hardware for run in self.runs} - {""})

    @cached_property
    def timed_on(self) -> list[str]:
        """The hardware whose seconds are counted. Priced runs have one, wherever they ran."""
        return sorted({run.info.timed_on for run in self.runs} - {""})

    @property
    def title(self) -> str:
        limits = {task: wording.amount(info.limit) for task, info in self.tasks.items()}
        unit = BUDGETS[self.info.budget].unit
        if len(set(limits.values())) == 1:
            budget = f"{wording.amount(self.info.limit)} {unit}"
        else:
            budget = "wall-clock: " + wording.some(f"{t} {s} s" for t, s in limits.items())
        return " · ".join(dict.fromkeys(filter(None, [self.info.suite, self.info.model, budget])))


def split_tables(runs: Sequence[Run]) -> list[Group]:
    """Split runs into groups that may each share a table, and say what sets each apart."""
    alike = group_by(runs, _shared_conditions)
    groups = []
    for part in (part for key in sorted(alike) for part in _split_tasks(alike[key])):
        machines = split_by_speed(part) if part[0].info.is_measured else [part]
        groups += [Group(own, by_speed=len(machines) > 1) for own in machines]
    if len(groups) > 1:
        facts = [_facts(group) for group in groups]
        for group, own in zip(groups, facts, strict=True):
            group.apart_because = _reasons(own, facts)
    return groups


def split_rows(runs: Sequence[Run]) -> dict[str, dict[str, list[Run]]]:
    """Row label -> task -> one run per seed. Settings that differ on a task are never pooled."""
    rows: dict[str, dict[str, list[Run]]] = {}
    for method, own in sorted(group_by(runs, lambda run: run.info.method).items()):
        cells = group_by(own, lambda run: (run.info.task, run.variant))
        rivals = group_by(cells.values(), lambda cell: cell[0].info.task).values()
        contested = [[_settings(cell[0]) for cell in task] for task in rivals if len(task) > 1]
        keys = sorted({key for task in contested for key in wording.differing_keys(task)})
        if len({run.info.arithmetic for run in own}) > 1:  # also where they share no task
            keys = sorted({*keys, "arithmetic"})
        # Tuning is per task, so the tuned settings of all tasks belong in one row.
        tuned = [cell for cell in cells.values() if cell[0].info.settings == "tuned"]
        tuned = tuned if len({cell[0].info.arithmetic for cell in tuned}) == 1 else []
        tuned_labels = {wording.settings(_settings(cell[0]), keys) for cell in tuned}
        join_tuned = len(tuned_labels) > 1 and len({c[0].info.task for c in tuned}) == len(tuned)
        for (task, _), cell in sorted(cells.items()):
            detail = wording.settings(_settings(cell[0]), keys)
            if join_tuned and cell[0].info.settings == "tuned":
                detail = f"{', '.join(keys)} tuned per task"
            label = f"{method} ({detail})" if detail else method
            while task in rows.setdefault(label, {}):  # Different settings can be spelled alike.
                label += "′"
            rows[label][task] = one_per_seed(cell)
    return rows


def _settings(run: Run) -> dict[str, Any]:
    source = run.info.method_fingerprint
    versions = {"arithmetic": run.info.arithmetic} | ({"source": source[:8]} if source else {})
    return run.info.hyperparameters | versions


def _shared_conditions(run: Run) -> tuple[Any, ...]:
    info = run.info
    kernels = next((each for each in slowdowns_of(info) if each.endswith("kernels")), "")
    # Each task has its own limit in seconds.
    shared = without(conditions(info), OF_TASK) | {"limit": 0 if info.is_timed else info.full_limit}
    first = ("suite", "model", "model_fingerprint", "budget", "limit", "hardware")
    return *(shared.pop(name) for name in first), kernels, *shared.values(), run.is_objective


def _split_tasks(runs: list[Run]) -> list[list[Run]]:
    """Deal the versions of each task to as few tables as hold one version of a task each."""
    tables: list[dict[str, list[Run]]] = []
    for _, same_limit in sorted(group_by(runs, lambda run: run.info.full_limit).items()):
        versions = group_by(same_limit, lambda run: tuple(conditions(run.info).values()))
        # Tasks that were given one limit stay together, apart from calibrated ones.
        bundles: list[dict[str, list[Run]]] = []
        for key in sorted(versions, key=lambda key: (-len(versions[key]), key)):
            _first_fit(bundles, {versions[key][0].info.task: versions[key]})
        for bundle in bundles:
            _first_fit(tables, bundle)
    return [[run for task in sorted(table) for run in table[task]] for table in tables]


def _first_fit(tables: list[dict[str, list[Run]]], tasks: dict[str, list[Run]]) -> None:
    for table in tables:
        if table.keys().isdisjoint(tasks):
            table.update(tasks)
            return
    tables.append(tasks)


Facts = dict[str, tuple[Any, str]]


def differences(ours: RunInfo, theirs: RunInfo) -> list[str]:
    """What keeps two runs of one task out of each other's table, in words."""
    first, second = _described(ours), _described(theirs)
    return [name for name in first | second if first.get(name) != second.get(name)]


def _described(info: RunInfo) -> Facts:
    """Each of a run's conditions under its name: its exact value, and how to show it."""
    task, price = info.task, 1000 * info.price.get("mezo", 0)
    words = {
        "model_fingerprint": ("model weights", info.model_fingerprint[:8]),
        "task_fingerprint": (f"data, declaration or scoring of {task}", info.task_fingerprint[:8]),
        "metric": (f"metric of {task}", info.metric),
        "limit": (f"limit of {task}", f"{info.full_limit:g} s"),
        "slowdowns": (f"slowdowns of {task}", in_words(slowdowns_of(info)) or "none"),
        "price": (f"prices of {task}", f"MeZO at {price:.3g} ms an example" if price else "none"),
    }
    if not info.is_timed:
        words["limit"] = f"limit in {info.budget}", wording.amount(info.full_limit)
    facts = {}
    for name, value in without(conditions(info), {"task", "protocol"}).items():
        label, shown = words.get(name, (name, value))
        facts[label] = value, shown or "unknown"
    for key, value in sorted(info.protocol.items()):
        facts[f"protocol key {key}"] = canonical(value), wording.setting(value)
    return facts


def _facts(group: Group) -> Facts:
    facts = {name: fact for info in group.tasks.values() for name, fact in _described(info).items()}
    facts["kind of result"] = group.is_objective, "objective" if group.is_objective else "scores"
    if group.by_speed:
        speed = typical_speed(group.runs)
        facts["the machine's speed"] = speed, f"{wording.amount(1000 * speed)} ms a forward"
    return facts


def _reasons(own: Facts, everyone: list[Facts]) -> str:
    peers = [other for other in everyone if other is not own and other["suite"] == own["suite"]]
    if not peers:  # Suites differ in nearly everything, and the name says it all.
        return f"suite ({own['suite'][1]})"
    keys = sorted({name for peer in peers for name in peer if name.startswith("protocol key")})
    unset = dict.fromkeys(keys, (None, "unset"))
    own = own | {name: value for name, value in unset.items() if name not in own}
    return wording.some(
        f"{name} ({value[1]})"
        for name, value in own.items()
        if any(peer.get(name, _absent(name, value)) != value for peer in peers)
    )


def _absent(name: str, own: tuple[Any, str]) -> tuple[Any, str]:
    """Lacking a protocol key is a difference. Lacking a task is not."""
    return (None, "unset") if name.startswith("protocol key") else own


def split_by_speed(runs: list[Run]) -> list[list[Run]]:
    """Runs that were timed under one hardware name, in sets of plainly unlike speed."""
    by_source = _split(runs, lambda run: run.source, _UNLIKE_SOURCES, 1)
    return [
        part
        for same in by_source
        for part in _split(same, lambda run: run.info.seed, _UNLIKE_SEEDS, _LEAST_SEEDS)
    ]


def typical_speed(runs: Sequence[Run]) -> float:
    """Seconds for a forward."""
    return median([run.seconds_per_forward for run in runs if _is_timed(run)] or [0.0])


def _is_timed(run: Run) -> bool:
    return run.info.status == "done" and run.seconds_per_forward > 0


def _split(
    runs: list[Run], unit: Callable[[Run], Hashable], unlike: float, least: int
) -> list[list[Run]]:
    """At the widest gap in speed between units, if it is wide and leaves ``least`` on each side."""
    ratios: dict[Hashable, list[float]] = {}
    alike = group_by(filter(_is_timed, runs), lambda r: (r.info.task, r.info.method, r.variant))
    for cell in alike.values():
        if len(units := group_by(cell, unit)) > 1:
            typical = typical_speed(cell)
            for key, own in units.items():
                ratios.setdefault(key, []).append(typical_speed(own) / typical)
    ordered = sorted(ratios, key=lambda key: median(ratios[key]))
    gaps = [median(ratios[slow]) / median(ratios[fast]) for fast, slow in pairwise(ordered)]
    cuts = range(least, len(ordered) - least + 1)
    cut = max(cuts, key=lambda count: gaps[count - 1], default=0)
    if not cut or gaps[cut - 1] < unlike:
        return [runs]
    faster = set(ordered[:cut])
    sides = group_by(runs, lambda run: unit(run) in faster)
    return [part for side in (True, False) for part in _split(sides[side], unit, unlike, least)]

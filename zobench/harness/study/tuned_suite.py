"""The suite file that holds a tuning's winners, and the record of how each was found."""

import copy
import logging
import math
import os
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

import tomli_w

from zobench.atomic import atomic_path
from zobench.results.trials import Trial, edges
from zobench.suites.keys import TuningRecord, keys_where
from zobench.suites.reading import ResolvedSuite, map_paths

log = logging.getLogger(__name__)


def write_tuned_suite(
    resolved: ResolvedSuite,
    rankings: Mapping[tuple[str, str], list[Trial]],
    folder: Path,
    keep_limit: bool = False,
) -> Path:
    """Without ``keep_limit``, a limit in the command counts as being for the trials alone."""

    def relative(path: str) -> str:
        return os.path.join(".", os.path.relpath(path, folder))

    changes = copy.deepcopy(resolved.changes)
    map_paths(changes, relative, Path())
    methods, records = changes.pop("method", {}), dict[str, dict[str, Any]]()
    for (task, method), ranking in rankings.items():
        _warn_about(task, method, ranking)
        if not math.isnan(ranking[0].value):
            best = {k: v for k, v in ranking[0].hyperparameters.items() if v is not None}
            methods.setdefault(method, {}).setdefault("task", {})[task] = best
            records.setdefault(method, {})[task] = record_of(ranking).model_dump()
    suite = resolved.suite
    if shared := [seed for seed in suite.seeds if seed in suite.tuning_seeds]:
        changes["seeds"] = [seed for seed in suite.seeds if seed not in shared]
        log.warning("The tuned suite leaves out the seeds that were tuned on: %s.", shared)
    path, source = folder / "tuned.toml", resolved.source
    if os.path.abspath(path) == source:
        path = folder / "tuned-again.toml"
    left_out = {*keys_where("searches"), *([] if keep_limit else ["limit"])}
    table = {
        "extends": relative(source) if os.path.isabs(source) else source,
        "name": suite.name,
        **{key: value for key, value in changes.items() if key not in left_out},
        "tuned": list(records),
        "method": methods,
        "tuning": records,
    }
    with atomic_path(path) as partial:
        partial.write_text(tomli_w.dumps(table), encoding="utf-8")
    return path


def record_of(ranking: list[Trial]) -> TuningRecord:
    runs = ranking[0].runs
    steps, forwards, seconds = (
        float(f"{fmean(run.last(column) for run in runs):.4g}")
        for column in ("step", "forwards", "train_seconds")
    )
    return TuningRecord(
        trials=len(ranking),
        budget=runs[0].info.budget,
        limit=runs[0].info.limit,
        steps=steps,
        forwards=forwards,
        seconds=seconds,
        edges=list(edges(ranking)),
        source=runs[0].info.method_fingerprint,
    )


def _warn_about(task: str, method: str, ranking: list[Trial]) -> None:
    best = ranking[0]
    if math.isnan(best.value):
        log.warning("Every trial of %s on %s broke down, so it stays untuned.", method, task)
        return
    if not best.improved:
        log.warning("%s on %s: even the best trial did not lower the dev loss.", method, task)
    for name in edges(ranking):
        log.warning(
            "%s on %s: the best %s, %g, is at the edge of its range. Widen the grid, or raise "
            "tuning_rounds.", method, task, name, best.hyperparameters[name],
        )  # fmt: skip

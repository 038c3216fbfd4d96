"""The suite file that holds a tuning's winners, and the record of how each was found."""

import contextlib
import copy
import itertools
import logging
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import tomli_w

from zobench.files import atomic_path
from zobench.results.trials import Trial
from zobench.suites.keys import TuningRecord, keys_where
from zobench.suites.reading import ResolvedSuite, map_paths

log = logging.getLogger(__name__)


class Winner(NamedTuple):
    hyperparameters: dict[str, Any]
    record: dict[str, Any]


Winners = dict[tuple[str, str], Winner]
"""By task and method."""


def write_tuned_suite(
    resolved: ResolvedSuite,
    winners: Winners,
    folder: Path,
    keep_limit: bool = False,
) -> Path:
    """Without ``keep_limit``, a limit in the command counts as being for the trials alone."""

    def relative(path: str) -> str:
        return os.path.join(".", os.path.relpath(path, folder))

    changes = copy.deepcopy(resolved.changes)
    map_paths(changes, relative, Path())
    methods, records = changes.pop("method", {}), dict[str, dict[str, Any]]()
    for (task, method), winner in sorted(winners.items()):
        best = {k: v for k, v in winner.hyperparameters.items() if v is not None}
        methods.setdefault(method, {}).setdefault("task", {})[task] = best
        records.setdefault(method, {})[task] = winner.record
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
    _keep_other_winners(path, methods)
    with atomic_path(path) as partial:
        partial.write_text(tomli_w.dumps(table), encoding="utf-8")
    return path


def _keep_other_winners(path: Path, methods: Mapping[str, Any]) -> None:
    """Move the file aside if it has winners that are not among the new ones."""
    if not path.exists():
        return
    with contextlib.suppress(ValueError, LookupError, AttributeError):  # edited by hand
        old = tomllib.loads(path.read_text(encoding="utf-8"))
        if all(
            methods[method]["task"][task] == old["method"][method]["task"][task]
            for method, tasks in old["tuning"].items()
            for task in tasks
        ):
            return
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    log.warning("%s had other winners. They are now in %s.", path, kept.name)


def record_of(ranking: list[Trial], edges: list[str]) -> TuningRecord:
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
        edges=edges,
        source=runs[0].info.method_fingerprint,
        seeds=sorted({run.info.seed for trial in ranking for run in trial.runs}),
    )

"""`zobench tune`: the same number of trials, on the same budget, for every method."""

import copy
import itertools
import json
import logging
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from zobench.atomic import atomic_path
from zobench.errors import UsageError
from zobench.harness.experiment import PathLike, open_experiment, output_folder, resolve
from zobench.harness.grid import Outcome, run_grid
from zobench.harness.plan import Settings
from zobench.registry import Method
from zobench.results.store import load_results
from zobench.results.trials import rank_trials
from zobench.search import Around
from zobench.suites.keys import Suite
from zobench.suites.reading import ResolvedSuite, map_paths
from zobench.training.optimizers import resolve_hyperparameters

log = logging.getLogger(__name__)
# These say how the trials were run, not how the final runs should be.
_TRIALS_ONLY = {"limit", "trials", "tuning_seeds", "tuning_span", "grid", "method"}


@dataclass
class Tuned(Outcome):
    suite_file: Path | None = None
    """The suite with the winning settings, for `zobench run --suite`."""


def tune(
    suite: PathLike = "quick",
    *,
    out: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    executor: str = "local",
    executor_options: Mapping[str, Any] | None = None,
    dry_run: bool = False,
    **keys: Any,
) -> Tuned:
    """Try ``trials`` settings of each method on each task, and write ``out/tuned.toml``.

    The arguments are those of `zobench.run`. ``limit`` is for one trial. Trials run on
    ``tuning_seeds`` and never see the test set.
    """
    resolved = resolve(suite, set, keys)
    spec = resolved.suite
    if shared := [seed for seed in spec.tuning_seeds if seed in spec.seeds]:
        raise UsageError(
            f"Seed {shared[0]} is a seed of the final runs ({', '.join(map(str, spec.seeds))})."
            " Tune on other seeds."
        )
    folder, seeds = output_folder(out, f"{spec.name}-tuning"), spec.tuning_seeds
    with open_experiment(resolved, seeds, folder, executor, executor_options) as experiment:
        settings = {
            (method.name, task): trials_of(method, spec, task)
            for method in experiment.inputs.methods
            for task in spec.tasks
        }
        counts = {method: len(trials) for (method, _), trials in settings.items()}
        if not (equal := min(counts.values()) == max(counts.values())):
            log.warning("The methods get unequal numbers of trials: %s.", counts)
        outcome = run_grid(experiment, settings, "trial", dry_run)
    tuned = Tuned(outcome.out, outcome.plan, outcome.runs)
    # A winner among the trials that happened to finish would not be equal tuning.
    if not dry_run and not outcome.failed:
        remark = (
            ""
            if equal
            else "Tuning was unequal: "
            + ", ".join(f"{m} had {n} trials" for m, n in counts.items())
            + "."
        )
        tuned.suite_file = _write_suite(resolved, _winners(outcome, settings), remark, folder)
    return tuned


def trials_of(method: Method, suite: Suite, task: str) -> list[dict[str, Any]]:
    """The explicit grid if the suite has one, else a Latin hypercube over the search space."""
    centre = resolve_hyperparameters(method, suite.hyperparameters(method.name, task))
    if grid := suite.grid.get(method.name):
        points = [
            dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())
        ]
        if not points:
            raise UsageError(f"[grid.{method.name}] has an empty list. Give each key a value.")
    else:
        points = _hypercube(method, centre, suite)
    trials = [resolve_hyperparameters(method, centre | point) for point in points]
    return [trial for index, trial in enumerate(trials) if trial not in trials[:index]]


def _hypercube(method: Method, centre: dict[str, Any], suite: Suite) -> list[dict[str, Any]]:
    from scipy.stats import qmc

    space = dict(method.load().search_space)
    for name, dimension in space.items():
        if isinstance(dimension, Around):
            if not centre.get(name):
                raise UsageError(
                    f"{method.name} searches around its {name}, which is unset or 0. "
                    f"Give it a value: --set {method.name}.{name}=..."
                )
            space[name] = Around(dimension.factor**suite.tuning_span)
    # Unscrambled, so that every method tries the same evenly spaced multiples of its rate.
    positions = qmc.LatinHypercube(len(space), scramble=False, rng=0).random(suite.trials).tolist()
    return [
        {name: space[name].at(at, centre.get(name)) for name, at in zip(space, row, strict=True)}
        for row in sorted(positions)
    ]


def _winners(outcome: Outcome, settings: Settings) -> dict[str, dict[str, Any]]:
    frame = load_results([outcome.out])
    ranking = rank_trials(frame[frame["run_id"].isin([info.run_id for info in outcome.runs])])
    winners: dict[str, dict[str, Any]] = {}
    for row in ranking[ranking["rank"] == 1].to_dict("records"):
        method, task = row["method"], row["task"]
        if math.isnan(row["value"]):
            log.warning("Every trial of %s on %s broke down, so it stays untuned.", method, task)
            continue
        best = json.loads(row["hyperparameters"])
        winners.setdefault(method, {})[task] = best
        for name in edges(best, settings[method, task]):
            log.warning(
                "%s on %s: the best %s, %g, is at the edge of its range. Search again around it, "
                "for all methods alike.", method, task, name, best[name],
            )  # fmt: skip
    return winners


def edges(best: dict[str, Any], trials: list[dict[str, Any]]) -> list[str]:
    """The searched numbers whose best value is the least or the greatest that was tried."""
    found = []
    for name, value in best.items():
        if isinstance(value, int | float):
            tried = {trial[name] for trial in trials}
            # A choice between two or three options has no inside worth speaking of.
            is_range = len(tried) > (1 if name.endswith("lr") else 3)
            if is_range and value in (min(tried), max(tried)):
                found.append(name)
    return found


def _write_suite(
    resolved: ResolvedSuite, winners: dict[str, dict[str, Any]], remark: str, folder: Path
) -> Path:
    def relative(path: str) -> str:
        return os.path.join(".", os.path.relpath(path, folder))

    changes = copy.deepcopy(resolved.changes)
    map_paths(changes, relative, Path())
    methods = changes.get("method", {})
    for method, tasks in winners.items():
        kept = {
            task: {k: v for k, v in best.items() if v is not None} for task, best in tasks.items()
        }
        methods.setdefault(method, {}).setdefault("task", {}).update(kept)
    path, source = folder / "tuned.toml", resolved.source
    if os.path.abspath(path) == source:
        path = folder / "tuned-again.toml"
    table = {
        "extends": relative(source) if os.path.isabs(source) else source,
        "name": resolved.suite.name,
        **{key: value for key, value in changes.items() if key not in _TRIALS_ONLY},
        **({"note": f"{resolved.suite.note} {remark}".strip()} if remark else {}),
        "tuned": list(winners),
        "method": methods,
    }
    with atomic_path(path) as partial:
        partial.write_text(tomli_w.dumps(table), encoding="utf-8")
    return path

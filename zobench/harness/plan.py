"""From a suite's inputs and the workers' calibration to the list of runs."""

import copy
import itertools
import json
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from zobench import registry
from zobench.budgets import BUDGETS, Cost
from zobench.errors import UsageError
from zobench.harness.costs.calibration import Calibration
from zobench.harness.costs.task_costs import noise_of
from zobench.harness.inputs import Inputs
from zobench.harness.stored_runs import algorithm_version_of
from zobench.results.identity import run_id
from zobench.results.schema import Role, RunInfo
from zobench.suites.keys import SHARED_HYPERPARAMETERS, Suite, keys_where
from zobench.suites.reading import ResolvedSuite, map_paths
from zobench.training.optimizers import resolve_hyperparameters
from zobench.training.spec import RunSpec, Setup, without_paths

Settings = Mapping[tuple[str, str], list[dict[str, Any]]]
"""The hyperparameters to run for each method and task: one set, or a tuning's trials."""

_FORWARDS_PER_STEP = 2  # ConMeZO's, which sets the default limits
_TUNED_ON_THIS_SEED = (
    "Some of these seeds were also used in tuning, which flatters their results. Leave them out."
)


def suite_settings(suite: Suite, methods: Sequence[registry.Method]) -> Settings:
    return {
        (method.name, task): [
            resolve_hyperparameters(
                method, suite.hyperparameters(method.name, task, method.own_defaults) | point
            )
            for point in combinations(suite.lists_for("sweep", method.name), f"sweep.{method.name}")
        ]
        for method in methods
        for task in suite.tasks
    }


def combinations(lists: Mapping[str, list[Any]], table: str) -> list[dict[str, Any]]:
    if not all(lists.values()):
        raise UsageError(f"[{table}] has an empty list. Give each key a value.")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def plan_runs(
    resolved: ResolvedSuite,
    inputs: Inputs,
    settings: Settings,
    seeds: Sequence[int],
    calibration: Calibration,
    role: Role,
    share: float = 1.0,
) -> list[RunSpec]:
    planned = []
    for setup in map(calibration.fitted, inputs.setups_for(resolved.suite, seeds)):
        like = replace(calibration.described(setup), role=role, share=share)
        given = setup.suite.given_limit
        like.limit = share * (usual_limit(setup, calibration) if given is None else given)
        for method in inputs.methods:
            for hyperparameters in settings.get((method.name, setup.task), []):
                info = _describe(resolved, setup, method, hyperparameters, calibration, like)
                info.warnings += list(map(without_paths, inputs.warnings_about(setup.task)))
                planned.append(RunSpec(setup.for_row(method, hyperparameters), method, info))
    return list({run.info.run_id: run for run in planned}.values())


def usual_limit(setup: Setup, calibration: Calibration) -> float:
    """What ConMeZO needs for the suite's steps."""
    suite = setup.suite
    if prices := calibration.prices.get(setup.task):
        # Rounded up and finely, so that the number of steps is the same at any price.
        return float(f"{1.00001 * suite.steps * prices.seconds_per_step:.6g}")
    speed, task = calibration.speeds.get(setup.task), calibration.tasks.get(setup.task)
    forwards = _FORWARDS_PER_STEP * setup.mean_batch_size * task.forward_per_example if task else 1
    step = Cost(1, _FORWARDS_PER_STEP, speed.seconds_per_step if speed else forwards)
    return BUDGETS[suite.budget].default_limit(suite.steps, step)


def _describe(
    resolved: ResolvedSuite,
    setup: Setup,
    method: registry.Method,
    hyperparameters: dict[str, Any],
    calibration: Calibration,
    like: RunInfo,
) -> RunInfo:
    suite, limit, role = setup.suite, like.limit, like.role
    info = replace(
        copy.deepcopy(like),
        method=method.name,
        settings="custom" if role != "run" else _settings_label(resolved, method.name, setup.task),
        hyperparameters=hyperparameters,
        method_fingerprint=method.fingerprint,
        arithmetic=algorithm_version_of(
            method, setup.for_row(method, hyperparameters), calibration.device
        ),
        first_order=method.first_order,
        experimental=method.load().experimental,
        note=resolved.note_for(setup.task),
    )
    own = suite.with_keys(keys := method.row_keys(hyperparameters))
    info.config |= own.model_dump(mode="json", include=set(keys)) | {"limit": limit}
    if prices := calibration.prices.get(setup.task):
        info.price, info.slowdowns = prices.of(method, hyperparameters), prices.slowdowns
    if noise := noise_of(calibration.noise.get(setup.task, ()), hyperparameters):
        info.slope_noise = noise.share
        info.warnings += filter(None, [noise.warning])
    if info.settings == "tuned" and (record := suite.tuning.get(method.name, {}).get(setup.task)):
        info.tuning = record.model_dump()
        if setup.seed in record.seeds:
            info.warnings.append(_TUNED_ON_THIS_SEED)
    info.run_id, info.command = run_id(info), _command(resolved, method, info)
    return info


def _settings_label(
    resolved: ResolvedSuite, method: str, task: str
) -> Literal["defaults", "tuned", "custom"]:
    suite, own = resolved.suite, resolved.customised
    if suite.lists_for("sweep", method):
        return "custom"
    if method in suite.tuned and task in suite.method.get(method, {}).get("task", {}):
        return "tuned"
    is_custom = method in own.get("method", {}) or own.keys() & set(SHARED_HYPERPARAMETERS)
    return "custom" if is_custom or "@" in method else "defaults"


def _command(resolved: ResolvedSuite, method: registry.Method, info: RunInfo) -> str:
    """The command line of this run alone, with each path cut to its last part."""
    changes = copy.deepcopy(resolved.changes)
    map_paths(changes, os.path.basename, Path())
    words = ["zobench", "run", "--suite", os.path.basename(resolved.source), "--tasks", info.task]
    words += ["--methods", method.argument, "--seeds", str(info.seed)]
    words += [
        "--budget",
        info.budget,
        "--limit",
        f"{info.limit if info.is_timed else info.limit // 1:.12g}",
    ]
    for key in ("model", "data_dir", "device", "dtype"):
        if key in changes:
            words += [f"--{key.replace('_', '-')}", str(changes.pop(key))]
    own = changes.get("method", {}).get(method.base, {})
    assignments = {key: value for key, value in changes.items() if key in keys_where("repeated")}
    one_of_many = info.role != "run" or resolved.suite.lists_for("sweep", method.name)
    assignments[method.base] = info.hyperparameters if one_of_many else own
    for assignment in _flattened(assignments):
        words += ["--set", assignment]
    return shlex.join(words)


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}={json.dumps(value, separators=(',', ':'))}"

"""Made-up results with known answers."""

import hashlib
import json
import math

import numpy as np

from zobench.results.api import table
from zobench.results.schema import Evaluation, RunInfo
from zobench.results.store import write_run


def info(method="mezo", task="sst2", seed=1, **fields):
    fields = {"suite": "demo", "model": "tiny", "budget": "steps", "limit": 100} | fields
    fields = {"hardware": "one CPU", "hyperparameters": {"lr": 0.001}} | fields
    digest = hashlib.sha256(repr((method, task, seed, fields)).encode()).hexdigest()[:16]
    return RunInfo(task=task, method=method, seed=seed, **{"run_id": digest} | fields)


def curve(values, steps=None, objective=False, seconds_per_step=0.01, best=None, **fields):
    """Scores (or objectives) at evenly spaced steps. The last one is selected unless told."""
    steps = np.linspace(0, 100, len(values)) if steps is None else steps
    best = len(values) - 1 if best is None else best
    return [
        Evaluation(
            step=int(step),
            forwards=2.0 * int(step),
            train_seconds=seconds_per_step * int(step),
            selected=index == best,
            **(
                {"dev_loss": v}
                if objective
                else {"dev_loss": 1 - v, "dev_score": v, "test_score": v}
            )
            | fields,
        )
        for index, (step, v) in enumerate(zip(steps, values, strict=True))
    ]


def write_scores(out, method, scores, task="sst2", first_seed=1, **fields):
    """One run for each score, from 0.5 at step 0. A status in place of a score ends that way."""
    for seed, score in enumerate(scores, first_seed):
        if isinstance(score, str):
            rows = [] if score == "failed" else curve([0.5, 0.99], steps=[0, 50])
            write_run(out, info(method, task, seed, status=score, **fields), rows)
        else:
            write_run(out, info(method, task, seed, **fields), curve([0.5, score]))


def tables(out, **options):
    return json.loads(table(out, "json", **options))["tables"]


def cells(out, **options):
    """(label, task) -> record, for results that make one table."""
    (only,) = tables(out, **options)
    return {(cell["label"], cell["task"]): cell for cell in only["cells"]}


def write_tuning(out, methods=("mezo", "conmezo"), tasks=("sst2",)):
    """Trials that peak at lr=1e-3, theta=1.3 and beta=0.99, and diverge at lr=0.1."""
    for task in tasks:
        for method in methods:
            grid = [{"lr": lr} for lr in (1e-4, 1e-3, 1e-2, 1e-1)]
            if method == "conmezo":
                cone = [{"theta": t, "beta": b} for t in (1.2, 1.3, 1.4) for b in (0.9, 0.99)]
                grid = [point | shape for point in grid for shape in cone]
            for point in grid:
                score = 0.8 - 0.1 * abs(math.log10(point["lr"]) + 3) - 0.003 * len(method)
                score -= (
                    abs(point.get("theta", 1.3) - 1.3) / 4 + (0.99 - point.get("beta", 0.99)) / 3
                )
                status = "diverged" if point["lr"] == 0.1 else "done"
                trial = info(method, task, 100, role="trial", hyperparameters=point, status=status)
                write_run(out, trial, curve([0.5, score], test_score=math.nan))


TIMES = np.linspace(0, 1, 17)


def learning(speed, ceiling=0.9):
    """The scores of a method that is ``speed`` times as fast as ``learning(1)``."""
    return np.minimum(0.9 - 0.4 * np.exp(-2 * speed * TIMES), ceiling)


def write_tuned(out, method, values, seeds=range(5), noise=0.0, seconds=0.01, **fields):
    """Curves of a tuned row, each with its seed's luck, which methods of one length share."""
    fields = {
        "settings": "tuned",
        "tuning": {"scouts": 3, "trials": 8, "budget": "steps", "limit": 100},
    } | fields
    share = fields.get("share", 1)
    for seed in seeds:
        luck = np.random.RandomState([seed, len(method)]).normal(0, noise) * TIMES
        rows = curve(values + luck, 96 * share * TIMES, seconds_per_step=seconds / 0.96)
        write_run(out, info(method, seed=seed, **{"limit": 96 * share} | fields), rows)

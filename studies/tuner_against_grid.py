"""python -m studies.tuner_against_grid: the test loss that tuning gives up to a dense grid.

On `quick`, by forwards, so that other load does not matter. The grid's leaders and the tuner's
choices all run on the same fresh seeds. The grid's best is picked on those very seeds, which
favours it. Running this again continues it.
"""

import argparse
import json
from pathlib import Path
from statistics import fmean
from typing import Any

from tabulate import tabulate

import zobench
from zobench import registry
from zobench.results.store import load_runs
from zobench.results.trials import ranked
from zobench.search import Around
from zobench.suites.reading import load_suite

Setting = dict[str, Any]
BUDGET = {"budget": "forwards", "limit": 400, "select_by": "dev_loss"}
STARTS = {"usual start": 1.0, "30× too high": 30.0, "30× too low": 1 / 30}
FRESH_SEEDS = [100, 101, 102, 103, 104]
GRID_SEED, GRID_LEADERS = 2000, 3
QUICK = load_suite("quick").suite
# With no task, these are the suite's starting rates and not its tuned ones.
RATES = {
    method: {
        name: QUICK.hyperparameters(method, task="")[name]
        for name, dimension in registry.find(method).load().search_space.items()
        if isinstance(dimension, Around)
    }
    for method in QUICK.methods
}


def leaders(outcome: Any, count: int) -> dict[str, list[Setting]]:
    ours = {info.run_id for info in outcome.runs}
    rankings = ranked(run for run in load_runs([outcome.out]) if run.info.run_id in ours)
    found = {}
    for (_, method), ranking in rankings.items():
        # One for each rate, since some other choices make no difference.
        by_rate: dict[tuple, Setting] = {}
        for setting in (trial.hyperparameters for trial in ranking):
            by_rate.setdefault(tuple(setting[name] for name in RATES[method]), setting)
        found[method] = list(by_rate.values())[:count]
    return found


def dense_grid() -> Setting:
    """Every choice, and rates 1.5 times apart from a third of the start to 26 times it."""
    return {
        f"grid.{method}.{name}": (
            [float(f"{rates[name] * 1.5**power:.3g}") for power in range(-3, 9)]
            if isinstance(dimension, Around)
            else list(dimension.values)
        )
        for method, rates in RATES.items()
        for name, dimension in registry.find(method).load().search_space.items()
    }


def study(task: str, out: Path, executor: str, compiled: bool) -> str:
    keys: dict[str, Any] = {"tasks": task, "executor": executor, "compile": compiled, **BUDGET}
    once = {"tuning_seeds": GRID_SEED, "confirmations": 0}
    grid = zobench.tune(out=out / "grid", set=dense_grid() | once, **keys)
    best_of_grid = leaders(grid, GRID_LEADERS)
    tuned = {}
    for start, factor in STARTS.items():
        rates = {f"{m}.{k}": factor * v for m, own in RATES.items() for k, v in own.items()}
        tuned[start] = leaders(zobench.tune(out=out / "tuner", set=rates, **keys), 1)

    def loss(method: str, setting: Setting) -> float:
        where = {"out": out / "fresh", "set": {method: setting}}
        outcome = zobench.run(methods=method, seeds=FRESH_SEEDS, **where, **keys)
        cells = json.loads(outcome.table("json", metric="loss"))["tables"][0]["cells"]
        return cells[0]["mean"] or float("inf")

    rows = []
    for method in RATES:
        best = min(loss(method, setting) for setting in best_of_grid[method])
        given_up = [loss(method, tuned[start][method][0]) - best for start in STARTS]
        rows.append([method, sum(info.method == method for info in grid.runs), best, *given_up])
    rows.append(["mean", None, *(fmean(column) for column in list(zip(*rows, strict=True))[2:])])
    headers = [task, "grid points", "grid's test loss", *STARTS]
    return tabulate(rows, headers, "github", floatfmt=["", "", ".3f", *["+.3f"] * len(STARTS)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m studies.tuner_against_grid")
    parser.add_argument("--out", type=Path, default=Path("out/tuner-against-grid"))
    parser.add_argument("--executor", default="local")
    parser.add_argument("--compile", action="store_true", help="steps about twice as fast")
    parser.add_argument("tasks", nargs="*", default=QUICK.tasks)
    options = parser.parse_args()
    for name in options.tasks:
        print(study(name, options.out, options.executor, options.compile), end="\n\n", flush=True)

"""python -m studies.speedup_coverage OUT: how well known speed-ups are read off the ruler.

MeZO and a copy of it on other noise run on `toy-topic`, at many rates and seeds. Counting a step
as two, one, a half or an eighth makes a method that is exactly 0.5, 1, 2 or 8 times as fast. Each
study draws its seeds, and for each seed which of the two is the baseline, so that the runs' own
luck favours neither. It scouts and shortens as `compare` does, at the nearest rate that was run.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median
from types import SimpleNamespace
from typing import Any

import numpy as np
from tabulate import tabulate

import zobench
from zobench.harness.study.final_runs import shorter_runs
from zobench.harness.study.scouting import scout
from zobench.registry import find
from zobench.results.analysis.leaderboard import leaderboards
from zobench.results.analysis.speedup import Speedup
from zobench.results.measure import Measure
from zobench.results.run import Run
from zobench.results.store import load_runs
from zobench.suites.reading import load_suite

STEPS, SEEDS, STUDIES, SCOUTS = 96, 40, 200, 3
SPEEDS = (0.5, 1, 2, 8)
RATES = [float(f"{2e-4 * 1.5 ** (power / 2):.3g}") for power in range(12)]
LONG_RATE = RATES[3]
_COPY = """import zobench
class Copy(zobench.ZOEstimator):
    def advance(self, closure, anchor):
        z = self.noise(stream=1)
        self.descend(self.slope(closure, z) * z)
"""


def marks(steps: float) -> list[int]:
    return [round(steps * part / 4) for part in range(5)]


def run_grid(out: Path) -> None:
    """The longest runs, which are only ever found to be too long, have one rate."""
    out.mkdir(parents=True, exist_ok=True)
    (out / "copy_of_mezo.py").write_text(_COPY)
    every = sorted({mark for power in range(-2, 4) for mark in marks(STEPS * 2**power)} - {0})
    for rates, steps in ((RATES, 2 * STEPS), ([LONG_RATE], 8 * STEPS)):
        zobench.run(
            "quick",
            out=out,
            methods=["mezo", f"{out}/copy_of_mezo.py:Copy"],
            set={"sweep.mezo.lr": rates, "sweep.copy.lr": rates},
            **{"tasks": "toy-topic", "seeds": range(SEEDS), "budget": "steps", "limit": steps},
            **{"evaluations": 1, "evaluate_at": every},  # type: ignore[arg-type]
        )


class Study:
    """Stands in for a grid, with stored runs. The rival is called by another method's name."""

    def __init__(self, pool: dict, speed: float, metric: str, seed: int, count: int) -> None:
        generator = np.random.RandomState(seed)
        order, self._swapped = generator.permutation(SEEDS).tolist(), generator.rand(SEEDS) < 0.5
        self._scouts, self._seeds = order[:SCOUTS], order[SCOUTS:][:count]
        self._pool, self._speed, self._measure = pool, speed, Measure(metric=metric)
        self._start = {"mezo": 6e-4, "sign-mezo": 6e-4 * math.exp(generator.uniform(-0.5, 0.5))}
        self._made: list[Run] = []
        self.inputs = SimpleNamespace(methods=list(map(find, self._start)))
        self.resolved = load_suite("quick")

    def plan(self, settings: dict, seeds: list[int], role: str, share: float = 1.0) -> list[Run]:
        return [
            self._run(method, setting, seed, role, share)
            for (method, _), own in settings.items()
            for setting in own
            for seed in seeds
        ]

    def carry_out_with_retry(self, runs: list[Run], heading: str = "") -> bool:
        self._made = list({run.info.run_id: run for run in self._made + runs}.values())
        return True

    def runs(self, *roles: str) -> list[Run]:
        return [run for run in self._made if run.info.role in roles]

    def speedup(self) -> Speedup:
        wanted, done = {((method, "toy-topic"), 1.0) for method in self._start}, set[Any]()
        while wanted - done:
            for cell, share in sorted(wanted - done):
                self._measure_at(cell, share)
            done |= wanted
            (board,) = leaderboards(self.runs("run", "neighbour"), self._measure)
            wanted = set(shorter_runs(board))
        return board.speedup(next(row for row in board.rows if row is not board.reference))

    def _measure_at(self, cell: tuple[str, str], share: float) -> None:
        setting, record = {"lr": LONG_RATE}, {"scouts": SCOUTS}
        if self._steps(cell[0], share) <= 2 * STEPS:
            found = scout(self, {cell: [{"lr": self._start[cell[0]]}]}, self._scouts, share)  # type: ignore[arg-type]
            setting = found[cell].hyperparameters if found else setting
        runs = self.plan(
            {cell: [setting]}, self._seeds, "run" if share == 1 else "neighbour", share
        )
        for run in runs:
            run.info.tuning, run.info.settings = record, "tuned"
        self.carry_out_with_retry(runs)

    def _steps(self, method: str, share: float) -> float:
        return STEPS * share * (1 if method == "mezo" else self._speed)

    def _run(self, method: str, setting: dict, seed: int, role: Any, share: float) -> Run:
        source = "mezo" if (method == "mezo") != self._swapped[seed] else "copy"
        rate = min(RATES, key=lambda each: abs(math.log(each / setting["lr"])))
        run, steps = self._pool[source, rate, seed], self._steps(method, share)
        kept = np.isin(run.curve["step"], marks(steps))
        curve = {name: values[kept] for name, values in run.curve.items()}
        curve["step"] = curve["step"] * STEPS * share / steps
        curve["selected"] = np.arange(kept.sum()) == kept.sum() - 1
        # A rate beyond those that were run counts as one that diverges.
        is_whole = kept.sum() == 5 and abs(math.log(rate / setting["lr"])) < 0.25
        info = replace(
            run.info,
            run_id=repr((method, setting, seed, role, share)),
            method=method,
            method_fingerprint="",
            hyperparameters=setting if role == "scout" else {"lr": setting["lr"]},
            role=role,
            share=share,
            limit=STEPS * share,
            protocol={},
            status="done" if is_whole else "diverged",
            config={"select_by": f"dev_{self._measure.metric}"},
        )
        return Run(info, curve)


def table(out: Path) -> str:
    runs = sorted(load_runs([out]), key=lambda run: run.info.limit)
    pool = {(r.info.method, r.info.hyperparameters["lr"], r.info.seed): r for r in runs}
    rows = []
    for metric in ("loss", "score"):
        for speed in SPEEDS:
            found = [Study(pool, speed, metric, n, 10).speedup() for n in range(STUDIES)]
            given = [each for each in found if each.logs]
            held = fmean(each.low <= speed <= each.high for each in given)
            width = median(math.sqrt(each.high / (each.low or 1e-9)) for each in given)
            estimate = median(each.value for each in given)
            rows.append(
                [metric, speed, f"{estimate:.2f}", f"{held:.1%}", f"{width:.2f}", len(given)]
            )
    headers = ["Metric", "True speed-up", "Median estimate", "Held", "Width", "Studies with one"]
    return tabulate(rows, headers, "github", disable_numparse=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m studies.speedup_coverage")
    parser.add_argument("out", type=Path, help="for the runs; the same command continues them")
    folder = parser.parse_args().out
    run_grid(folder)
    print(table(folder))

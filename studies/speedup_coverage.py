"""python -m studies.speedup_coverage OUT: how often a speed-up's interval holds the truth.

MeZO and a copy of it on other noise run on `toy-topic`, at many rates and seeds. The copy's rates
lie halfway between MeZO's, and its runs are twice as long. Counting each of its steps as 2, 1 or
half a step gives methods that are exactly 0.5, 1 and 2 times as fast.
"""

import argparse
import dataclasses
import math
from pathlib import Path
from statistics import fmean, median

import numpy as np
from tabulate import tabulate

import zobench
from zobench.harness.study.final_runs import FIRST_POWERS, next_lr_exponent
from zobench.results.analysis.leaderboard import leaderboards
from zobench.results.analysis.speedup import Speedup
from zobench.results.measure import Measure
from zobench.results.run import Run, group_by
from zobench.results.store import load_runs

STEPS, EVALUATIONS, SEEDS = 96, 8, 60
STUDIES, TUNING_SEEDS = 200, 2
SPEEDS = (0.5, 1.0, 2.0)
_COPY = """import zobench
class Copy(zobench.ZOEstimator):
    def advance(self, closure, anchor):
        z = self.noise(stream=1)
        self.descend(self.slope(closure, z) * z)
"""


def marks(speed: float) -> list[int]:
    return [round(speed * STEPS * part / EVALUATIONS) for part in range(EVALUATIONS + 1)]


def run_grid(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    (out / "copy_of_mezo.py").write_text(_COPY)
    every = sorted({mark for speed in SPEEDS for mark in marks(speed)} - {0})
    for method, name, lowest, count, keys in (
        ("mezo", "mezo", 3e-4, 6, {"limit": STEPS}),
        (
            f"{out}/copy_of_mezo.py:Copy",
            "copy",
            2.45e-4,
            7,
            {"limit": 2 * STEPS, "evaluate_at": every},
        ),
    ):
        rates = [float(f"{lowest * 1.5**power:.3g}") for power in range(count)]
        keys |= {"tasks": "toy-topic", "seeds": range(SEEDS), "evaluations": EVALUATIONS}
        zobench.run(
            "quick",
            out=out,
            methods=method,
            budget="steps",
            set={f"sweep.{name}.lr": rates},
            **keys,
        )


Grid = list[dict[int, Run]]
"""By rising rate, and then by seed."""


def at_speed(run: Run, speed: float) -> Run:
    """The run of a method that takes ``speed`` of these steps for the price of one."""
    kept = np.isin(run.curve["step"], marks(speed))
    curve = {name: values[kept] for name, values in run.curve.items()}
    curve["step"] = curve["step"] / speed
    curve["selected"] = np.arange(kept.sum()) == kept.sum() - 1
    status = "done" if kept.sum() > EVALUATIONS else run.info.status
    return Run(dataclasses.replace(run.info, limit=STEPS, protocol={}, status=status), curve)


def grid_of(runs: list[Run], method: str, speed: float) -> Grid:
    own = (at_speed(run, speed) for run in runs if run.info.method == method)
    by_rate = group_by(own, lambda run: run.info.hyperparameters["lr"])
    return [{run.info.seed: run for run in by_rate[rate]} for rate in sorted(by_rate)]


def study_runs(grid: Grid, tuning: list[int], seeds: list[int], measure: Measure) -> list[Run]:
    """What `compare` would run: a winner by where the trials end, and the rates beside it."""
    scale = measure.scale(is_objective=False)

    def merit(place: int) -> float:
        ends = [grid[place][seed].last(scale.dev_column) for seed in tuning]
        return float(np.nan_to_num(fmean(scale.merit(np.array(ends))), nan=-math.inf))

    winner, powers = max(range(len(grid)), key=merit), list(FIRST_POWERS)
    while True:
        inside = [power for power in powers if 0 <= winner + power < len(grid)]
        rates = {power: [grid[winner + power][seed] for seed in seeds] for power in inside}
        if (more := next_lr_exponent(rates)) is None or more in powers:
            break
        powers.append(more)
    return [
        Run(dataclasses.replace(run.info, role="neighbour" if power else "run"), run.curve)
        for power, runs in rates.items()
        for run in runs
    ]


def studies(grids: list[Grid], count: int, measure: Measure) -> list[Speedup]:
    generator, found = np.random.RandomState(0), []
    for _ in range(STUDIES):
        order = generator.permutation(SEEDS).tolist()
        tuning, seeds = order[:TUNING_SEEDS], order[TUNING_SEEDS:][:count]
        runs = [run for grid in grids for run in study_runs(grid, tuning, seeds, measure)]
        (board,) = leaderboards(runs, measure)
        found.append(board.speedup(next(row for row in board.rows if row.method == "copy")))
    return found


def table(out: Path) -> str:
    runs, rows = load_runs([out]), []
    for metric in ("loss", "score"):
        for speed in SPEEDS:
            grids = [grid_of(runs, "mezo", 1.0), grid_of(runs, "copy", speed)]
            row: list[object] = [metric, speed]
            for count in (5, 10):
                found = studies(grids, count, Measure(metric=metric))
                held = fmean(each.low <= speed <= each.high for each in found)
                width = median(math.sqrt(each.high / (each.low or 1e-9)) for each in found)
                row += [f"{held:.1%}", f"{width:.2f}"]
            rows.append([*row, f"{median(each.value for each in found):.2f}"])
    headers = ["Metric", "True speed-up", "Held, 5 seeds", "Width", "Held, 10 seeds", "Width"]
    return tabulate(rows, [*headers, "Median estimate"], "github", disable_numparse=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m studies.speedup_coverage")
    parser.add_argument("out", type=Path, help="for the runs; the same command continues them")
    folder = parser.parse_args().out
    run_grid(folder)
    print(table(folder))

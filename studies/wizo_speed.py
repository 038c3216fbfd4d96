"""python -m studies.wizo_speed OUT DATA_DIR [CASE ...]: in what share of MeZO's time WIZO is level.

MeZO gets the time of a fixed number of steps. Each method's rate is scouted for each batch size, on
the dev rows of a seed of its own, and the best runs on three other seeds. WIZO begins at a fifth of
the time. It then goes to shorter runs while its mean test loss is as low as MeZO's, or else to
longer ones until it is, and its rate is scouted again for each. The same command continues, and
prints the table.
"""

import argparse
from pathlib import Path
from statistics import fmean
from typing import Any

from tabulate import tabulate

from zobench.harness.experiment import open_experiment
from zobench.harness.grid import Grid, open_grid
from zobench.harness.plan import suite_settings
from zobench.harness.study.proposals import Setting
from zobench.harness.study.scouting import scout
from zobench.results.run import Run, group_by
from zobench.results.store import load_runs
from zobench.suites.reading import ResolvedSuite, load_suite

BATCH_SIZES, SEEDS, SCOUT = (4, 16, 64), [0, 1, 2], [1000]
FIRST_SHARE, SHORTER, LONGER = 1 / 5, (1 / 10, 1 / 20, 1 / 40), (1 / 3, 1 / 2, 1.0)
_TWICE_APART = 1.71  # rungs
_HEADERS = ["Model, task", "Method", "Time", "Batch", "Rate", "Test loss", "Seeds below MeZO"]
_SMOLLM2 = {
    "kind": "causal",
    "model": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "steps": 250,
    "freeze_patterns": ["*embed_tokens*"],  # the word embeddings, as in the other cases
}
_DISTILROBERTA = {"kind": "masked", "model": "distilbert/distilroberta-base"}
# Changes to the suite `laptop`. The rate is where MeZO's search starts.
CASES: dict[str, dict[str, Any]] = {
    "minilm-sst5": {"tasks": ["sst5"], "mezo.lr": 4e-5},
    "minilm-snli": {"tasks": ["snli"], "mezo.lr": 4e-5, "kind": "classifier"},
    "distilroberta-sst2": {"tasks": ["sst2"], "mezo.lr": 4e-6, **_DISTILROBERTA},
    "smollm2-sst2": {"tasks": ["sst2"], "mezo.lr": 2e-5, **_SMOLLM2},
    "smollm2-captions": {"tasks": ["captions"], "mezo.lr": 2e-5, **_SMOLLM2},
}


def suite_of(case: str, data_dir: Path) -> ResolvedSuite:
    keys: dict[str, Any] = {
        "methods": ["mezo", "wizo"],
        "seeds": SEEDS,
        "budget": "wallclock",
        "evaluations": 1,
    }
    keys |= {"search_batch_sizes": BATCH_SIZES, "select_by": "dev_loss", "device": "cpu"}
    keys |= {"data_dir": str(data_dir), "checkpoint_seconds": 120, **CASES[case]}
    if "captions" in case:
        # The reply to an SNLI premise is its hypothesis.
        task = {"template": "{premise}\nSo:", "answer_column": "hypothesis"}
        data = {"train": str(next(data_dir.glob("snli/train.*")))}
        keys["task"] = {"captions": task | {"metric": "token_accuracy", "data": data}}
    return load_suite("laptop", keys)


def starts(grid: Grid, method: str, power: float) -> list[Setting]:
    """One for each batch size, with the rate times the size to this power."""
    (task,) = grid.resolved.suite.tasks
    (centre,) = suite_settings(grid.resolved.suite, grid.inputs.methods)[method, task]
    rates = {size: float(f"{centre['lr'] * (size / 16) ** power:.3g}") for size in BATCH_SIZES}
    return [centre | {"batch_size": size, "lr": rate} for size, rate in rates.items()]


def measured(grid: Grid, method: str, begin: list[Setting], share: float) -> tuple[Setting, float]:
    """The scouted setting, and its mean test loss at the end."""
    cell = method, grid.resolved.suite.tasks[0]
    winners = scout(grid, {cell: begin}, SCOUT, share, _TWICE_APART)
    assert winners, f"{method} broke down at every rate"
    setting, record = winners[cell]
    specs = grid.plan({cell: [setting]}, SEEDS, "run" if share == 1 else "neighbour", share=share)
    for spec in specs:
        spec.info.tuning = record
    grid.carry_out(specs, f"{method} for {share:.1%} of the time")
    ids = {spec.info.run_id for spec in specs}
    runs = (run for run in grid.runs("run", "neighbour") if run.info.run_id in ids)
    return setting, fmean(run.last("test_loss") for run in runs)


def carry_out(case: str, out: Path, data_dir: Path) -> None:
    with (
        open_experiment(suite_of(case, data_dir), SEEDS, out / case, "inline", None) as experiment,
        open_grid(experiment, False) as grid,
    ):
        _, target = measured(grid, "mezo", starts(grid, "mezo", 0.5), 1.0)
        setting, loss = measured(grid, "wizo", starts(grid, "wizo", 1), FIRST_SHARE)
        is_level = loss <= target
        for share in SHORTER if is_level else LONGER:
            setting, loss = measured(grid, "wizo", [setting], share)
            if (loss <= target) != is_level:
                break


def table(runs: list[Run]) -> str:
    """A row for each method and length that ran on all seeds."""
    lines: list[list[str]] = []
    tested = sorted((run for run in runs if not run.info.is_trial), key=lambda run: run.info.seed)
    cases = group_by(tested, lambda run: (run.info.model.rpartition("/")[2], run.info.task))
    for (model, task), own in sorted(cases.items()):
        rows = group_by(own, lambda run: (run.info.method, run.info.share))
        rows = {key: row for key, row in rows.items() if len(row) == len(SEEDS)}
        if not (mezo := rows.get(("mezo", 1.0))):
            continue
        start = fmean(run.zero_shot("test_loss") for run in mezo)
        lines.append([f"{model}, {task}", "untrained", "", "", "", f"{start:.3f}", ""])
        for method, share in sorted(rows, key=lambda key: (key[0], -key[1])):
            row = rows[method, share]
            setting, losses = row[0].info.hyperparameters, [run.last("test_loss") for run in row]
            wins = sum(loss < run.last("test_loss") for loss, run in zip(losses, mezo, strict=True))
            time = f"{row[0].info.limit:.0f} s" if row is mezo else f"1/{1 / share:g}"
            figures = str(setting["batch_size"]), f"{setting['lr']:.3g}", f"{fmean(losses):.3f}"
            lines.append(
                ["", method, time, *figures, "" if row is mezo else f"{wins} of {len(row)}"]
            )
    return tabulate(lines, _HEADERS, "github", disable_numparse=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m studies.wizo_speed")
    parser.add_argument("out", type=Path)
    parser.add_argument("data_dir", type=Path, help="with sst2, sst5 and snli, as for --data-dir")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: {' '.join(CASES)}")
    given = parser.parse_args()
    for name in given.cases or CASES:
        carry_out(name, given.out, given.data_dir.resolve())
    print(table(load_runs([given.out / name for name in given.cases or CASES])))

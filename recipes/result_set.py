"""python recipes/result_set.py results/NAME [OUT ...]: add a set of results, or redraw one.

With output folders, their runs and trials are packed first. All else follows from those two files.
"""

import argparse
import math
import shutil
import tempfile
from pathlib import Path

import zobench
from zobench.results.store import load_runs, pack, run_path

PACKED = {("run", "neighbour", "scout"): "runs.parquet", ("trial",): "trials.parquet"}
FIGURES = ("speedups", "rates-*", "leaderboard", "curves-*", "loss-*", "tuning-sensitivity")


def pack_by_role(outs: list[Path], folder: Path) -> None:
    stored = [(out, run.info) for out in outs for run in load_runs([out])]
    for roles, name in PACKED.items():
        if files := [run_path(out, info.run_id) for out, info in stored if info.role in roles]:
            pack(files, folder / name)


def tables(folder: Path) -> dict[str, str]:
    """The text of each Markdown file that belongs in the folder."""
    runs, trials = (folder / name for name in PACKED.values())
    found = {"runs.md": zobench.table([runs], metric="score")}
    if any(math.isfinite(run.selected("test_loss")) for run in load_runs([runs])):
        found["loss.md"] = zobench.table([runs], metric="loss")
    if trials.exists():
        found["trials.md"] = zobench.table([trials])
    return {name: f"{text.strip()}\n" for name, text in found.items()}


def draw(folder: Path) -> None:
    # Speed-ups by loss have the narrower intervals.
    metric = "loss" if (folder / "loss.md").exists() else "score"
    with tempfile.TemporaryDirectory() as scratch:
        zobench.report(sorted(folder.glob("*.parquet")), scratch, metric=metric)
        for pattern in FIGURES:
            for figure in Path(scratch, "figures").glob(f"{pattern}.png"):
                shutil.copy(figure, folder)


def write_set(folder: Path, outs: list[Path]) -> None:
    pack_by_role(outs, folder)
    for name, text in tables(folder).items():
        (folder / name).write_text(text, encoding="utf-8")
    draw(folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python recipes/result_set.py")
    parser.add_argument("folder", type=Path)
    parser.add_argument("outs", type=Path, nargs="*", metavar="OUT")
    options = parser.parse_args()
    try:
        write_set(options.folder, options.outs)
    except zobench.ZobenchError as error:
        parser.exit(2, f"error: {error}\n")

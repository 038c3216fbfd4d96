"""python recipes/trec_rows.py DATA: write TREC as the committed results read it, for --data-dir.

They leave out the test questions that also occur in train, and --reuse accepts no other rows.
"""

import argparse
import json
from pathlib import Path

import zobench
from zobench.results.store import load_runs
from zobench.tasks.source import Source, load_source
from zobench.tasks.spec import resolve_task

STUDY = Path(__file__).resolve().parents[1] / "results" / "laptop" / "runs.parquet"


def trec(data_dir: Path | None) -> Source:
    return load_source(resolve_task("encoder", "trec", {}, Path()), data_dir)


def write_rows(data: Path, origin: Path | None) -> None:
    if (folder := data / "trec").exists():
        raise zobench.UsageError(f"{folder} exists already. Use it, or name another folder.")
    if not (splits := trec(origin).splits):
        raise zobench.UsageError(f"{origin} has only k-shot samples. Give the whole of TREC.")
    seen = set(splits.train.columns["text"])
    new = [row for row, text in enumerate(splits.held_out.columns["text"]) if text not in seen]
    folder.mkdir(parents=True)
    for name, rows in ("train", splits.train), ("validation", splits.held_out.take(new)):
        lines = (f"{json.dumps(rows[index])}\n" for index in range(len(rows)))
        (folder / f"{name}.jsonl").write_text("".join(lines), encoding="utf-8")


def are_the_studys(data: Path) -> bool:
    return trec(data).fingerprint == load_runs([STUDY])[0].info.task_fingerprint


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python recipes/trec_rows.py")
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--origin", type=Path, help="a --data-dir to read in place of the Hub")
    options = parser.parse_args()
    try:
        write_rows(options.data, options.origin)
    except (zobench.ZobenchError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    if not are_the_studys(options.data):
        parser.exit(
            1,
            f"error: {options.data} is written, but this copy of TREC differs from the study's in "
            "its text or order, so --reuse would refuse it. Try another copy with --origin.\n",
        )
    print(f"{options.data} has the rows of results/laptop.")

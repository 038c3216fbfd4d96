"""Compare the working tree with a base commit, and exit with 1 on a regression.

`asv compare` never fails and `asv continuous` cannot use an existing environment, so this runs the
asv suite on both sources and judges the result files. Counts must not grow at all. A timing that
is over the threshold is measured again, with the two sides in turn, and most such pairs decide.
"""

import argparse
import io
import itertools
import json
import math
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
THRESHOLD = 1.5
DECIDING_PAIRS = 3

Figures = dict[str, float]
"""A benchmark with its parameters, and its count or its best time. NaN if it broke."""


def measure(source: Path, scratch: Path, only: list[str] | None = None) -> Figures:
    folder = Path(tempfile.mkdtemp(dir=scratch))
    config = json.loads((ROOT / "asv.conf.json").read_text())
    config |= {"repo": str(ROOT), "benchmark_dir": str(ROOT / config["benchmark_dir"])}
    (folder / "asv.conf.json").write_text(json.dumps(config))
    environment = os.environ | {
        "ASV_PYTHONPATH": str(source),
        "ZOBENCH_EXPECTED_SOURCE": str(source),
        "HOME": str(scratch),  # asv keeps its machine file there
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        "TRITON_HOME": os.environ.get("TRITON_HOME", str(Path.home())),
    }
    chosen = [f"--bench=^{re.escape(name)}$" for name in only or []]
    run = ["run", "--python=same", "--set-commit-hash=HEAD", "--record-samples", "--show-stderr"]
    for arguments in (["machine", "--yes"], [*run, *chosen]):
        command = [sys.executable, "-m", "asv", *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    figures = read_figures(folder / config["results_dir"], only)
    if source == ROOT and (not figures or any(map(math.isnan, figures.values()))):
        print(done.stdout[-6000:], done.stderr[-2000:], file=sys.stderr)
    return figures


def read_figures(results: Path, only: list[str] | None) -> Figures:
    figures = {}
    for path in results.glob("*/*-existing*.json"):
        stored = json.loads(path.read_text())
        for benchmark, row in stored["results"].items():
            columns = dict(zip(stored["result_columns"], row, strict=False))
            for index, values in enumerate(itertools.product(*columns["params"])):
                name = f"{benchmark}({', '.join(values)})" if values else benchmark
                result = columns["result"][index] if columns["result"] else None
                samples = columns["samples"][index] if columns.get("samples") else None
                figures[name] = min(samples) if samples else math.nan if result is None else result
    return figures if only is None else {name: figures.get(name, math.nan) for name in only}


def is_count(name: str) -> bool:
    return ".track_" in name


def worse(base: Figures, head: Figures) -> list[str]:
    """What grew too much. A benchmark that the base cannot run has nothing to be held to."""
    return [
        name
        for name, value in head.items()
        if value > base.get(name, math.nan) * (1 if is_count(name) else THRESHOLD)
    ]


def settle(
    base: Figures, head: Figures, measure_pair: Callable[[list[str]], tuple[Figures, Figures]]
) -> None:
    """Replace the figures of each slower timing by the pair of reruns that decides it.

    Each pair is judged alone. Against a best time over all reruns, one moment at which a shared
    machine was fast would fail every later one.
    """
    votes = Counter[tuple[str, bool]]()
    suspects = [name for name in worse(base, head) if not is_count(name)]
    while suspects:
        print(f"Running {len(suspects)} slower benchmark(s) again.", flush=True)
        base_again, head_again = measure_pair(suspects)
        # A base that breaks in a rerun must not clear the suspect, so its last time stands.
        base.update({name: time for name, time in base_again.items() if not math.isnan(time)})
        head.update(head_again)
        still_slower = worse(base, head)
        cast = [(name, name in still_slower) for name in suspects]
        votes.update(cast)
        suspects = [name for name, slower in cast if votes[name, slower] < DECIDING_PAIRS]


def verdicts(base: Figures, head: Figures) -> list[str]:
    if not head:
        return ["BROKEN the suite gave no results"]
    broken = [f"BROKEN {name}" for name, value in head.items() if math.isnan(value)]
    return broken + [f"WORSE  {n}: {base[n]:.4g} -> {head[n]:.4g}" for n in worse(base, head)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base", help="the commit to compare with")
    revision = parser.parse_args().base
    archive = subprocess.run(["git", "archive", revision, "zobench"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"Cannot export {revision}: {archive.stderr.decode().strip()}. Set BASE=COMMIT.")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(scratch / "base", filter="data")

        def measure_pair(only: list[str] | None) -> tuple[Figures, Figures]:
            return measure(scratch / "base", scratch, only), measure(ROOT, scratch, only)

        base, head = measure_pair(None)
        settle(base, head, measure_pair)
    compared = sum(not math.isnan(base.get(name, math.nan)) for name in head)
    problems = verdicts(base, head)
    print(*problems, sep="\n")
    print(f"{len(head)} benchmarks, {compared} compared with {revision}: {len(problems)} problems.")
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())

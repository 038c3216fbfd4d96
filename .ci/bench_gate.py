"""Compare the working tree with a base commit and the last release, and exit with 1 if worse.

`asv compare` never fails and `asv continuous` cannot use an existing environment, so this runs the
asv suite on both sources and judges the result files. Counts must not grow at all. A timing that
is over the threshold is measured again, with the two sides in turn, until that is settled.
A benchmark that the base cannot run fails too. accepted.toml records the intended exceptions.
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
import tomllib
from collections import Counter
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
ACCEPTED = ".ci/accepted.toml"
THRESHOLD = 1.5
DECIDING_PAIRS = 3

Figures = dict[str, float]
"""A benchmark with its parameters, and its count or its best time. NaN if it broke."""
Changes = Sequence[dict[str, Any]]
"""Entries of accepted.toml."""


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
    if not figures or any(map(math.isnan, figures.values())):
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


def accepted(name: str, changes: Changes, key: str) -> list[Any]:
    return [c[key] for c in changes if key in c and fnmatchcase(name, c["benchmarks"])]


def worse(base: Figures, head: Figures, changes: Changes = ()) -> list[str]:
    def most(name: str) -> float:
        return max([1 if is_count(name) else THRESHOLD, *accepted(name, changes, "factor")])

    return [name for name, value in head.items() if value > base.get(name, math.nan) * most(name)]


def settle(
    base: Figures,
    head: Figures,
    measure_pair: Callable[[list[str]], tuple[Figures, Figures]],
    changes: Changes = (),
) -> None:
    """Replace the figures of each slower timing by the pair of reruns that decides it.

    A shared machine's speed jumps by more than the threshold. So a timing must be slower both in
    most pairs and by each side's best time: one fast moment of the base would fail the second
    alone, and three slow moments of ours the first.
    """
    votes = Counter[tuple[str, bool]]()
    suspects = [name for name in worse(base, head, changes) if not is_count(name)]
    best_base, best_head = dict(base), dict(head)
    while suspects:
        print(f"Running {len(suspects)} slower benchmark(s) again.", flush=True)
        base_again, head_again = measure_pair(suspects)
        # A base that breaks in a rerun must not clear the suspect, so its last time stands.
        base.update({name: time for name, time in base_again.items() if not math.isnan(time)})
        head.update(head_again)
        for name in suspects:
            best_base[name] = min(best_base[name], base[name])
            best_head[name] = min(head[name], best_head[name])  # NaN stays, if it is first
        for name in set(suspects) - set(worse(best_base, best_head, changes)):
            base[name], head[name] = best_base[name], best_head[name]
            suspects.remove(name)
        still_slower = worse(base, head, changes)
        cast = [(name, name in still_slower) for name in suspects]
        votes.update(cast)
        suspects = [name for name, slower in cast if votes[name, slower] < DECIDING_PAIRS]


def verdicts(base: Figures, head: Figures, changes: Changes = ()) -> list[str]:
    if not head:
        return ["BROKEN the suite gave no results"]
    found = []
    for name, value in head.items():
        if math.isnan(value):
            found.append(f"BROKEN {name}")
        elif math.isnan(base.get(name, math.nan)) and not any(accepted(name, changes, "new")):
            found.append(f"BLIND  {name}: the base cannot run it")
    grown = worse(base, head, changes)
    return found + [f"WORSE  {name}: {base[name]:.4g} -> {head[name]:.4g}" for name in grown]


def changes_since(ours: str, theirs: str) -> Changes:
    """The entries of our accepted.toml that the base's lacks."""
    now, then = (tomllib.loads(text).get("change", []) for text in (ours, theirs))
    for change in now:
        if not (change.get("benchmarks") and change.get("reason")):
            sys.exit(f"Each change in {ACCEPTED} needs benchmarks and a reason: {change}")
    return [change for change in now if change not in then]


def git(*arguments: str) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)


def export(revision: str, folder: Path) -> str:
    """Put a commit's package in ``folder``, and return the id of its tree."""
    archive = git("archive", revision, "zobench")
    if archive.returncode:
        reason = archive.stderr.decode().strip()
        is_shallow = git("rev-parse", "--is-shallow-repository").stdout.strip() == b"true"
        fix = "Run: git fetch --unshallow" if is_shallow else "Fetch it, or name another as BASE."
        sys.exit(f"Cannot export {revision}: {reason}. {fix}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return git("rev-parse", f"{revision}:zobench").stdout.decode()


def is_ours(revision: str) -> bool:
    """Whether the working tree's package is that commit's, so that measuring both is noise."""
    unknown = git("ls-files", "--others", "--exclude-standard", "zobench").stdout
    return not unknown and not git("diff", "--quiet", revision, "--", "zobench").returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base", help="the commit to compare with, besides the last release")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="benchmarks, as they are printed")
    options, ours = parser.parse_args(), (ROOT / ACCEPTED).read_text()
    failed = False
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        revisions = {
            options.base: scratch / "base",
            tomllib.loads(ours)["release"]: scratch / "old",
        }
        trees = {revision: export(revision, source) for revision, source in revisions.items()}
        measured, first = dict[str, Figures](), measure(ROOT, scratch, options.only)
        for revision, source in revisions.items():
            if is_ours(revision):
                measured[trees[revision]] = first

            def measure_pair(only: list[str], source: Path = source) -> tuple[Figures, Figures]:
                return measure(source, scratch, only), measure(ROOT, scratch, only)

            if trees[revision] not in measured:
                measured[trees[revision]] = measure(source, scratch, options.only)
            base, head = dict(measured[trees[revision]]), dict(first)
            changes = changes_since(ours, git("show", f"{revision}:{ACCEPTED}").stdout.decode())
            settle(base, head, measure_pair, changes)
            problems = verdicts(base, head, changes)
            compared = sum(not math.isnan(base.get(name, math.nan)) for name in head)
            counts = f"{len(head)} benchmarks, {compared} compared with {revision}"
            print(*problems, f"{counts}: {len(problems)} problems.", sep="\n", flush=True)
            failed |= bool(problems) or not compared
    if failed:
        print(f"Mend the code or the benchmark, or record an intended change in {ACCEPTED}.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

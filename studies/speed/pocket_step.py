"""Time a pocket-model step, eager and compiled, against another commit's, on one thread."""

import argparse
import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from tabulate import tabulate

ROOT = Path(__file__).resolve().parents[2]
FIRST_RELEASE = "ed61714"
TASKS = ("toy-sentiment", "toy-topic")
_STEPS = 126  # two epochs, each with its short last batch

# Only public names, so that any release can run it. It takes a line's keys for one run, and after
# every few steps stops its clock until it has read another line.
_WORKER = """
import contextlib, io, itertools, json, sys, tempfile, time, zobench
from torch.optim.optimizer import register_optimizer_step_pre_hook
from zobench.results.store import load_results
clock = time.process_time if sys.argv[1] == "processor" else time.perf_counter
waited, steps = 0.0, itertools.count()
time.perf_counter = lambda: clock() - waited
def take_turns(*_):
    global waited
    if next(steps) % 14 == 0:
        start = clock()
        print(flush=True)
        sys.stdin.readline()
        waited += clock() - start
register_optimizer_step_pre_hook(take_turns)
for line in sys.stdin:
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stderr(io.StringIO()):
        (info,) = zobench.run("quick", out=out, executor="inline", **json.loads(line)).runs
        assert info.status == "done", info.error
        seconds = load_results([out]).train_seconds.max()
    print(seconds, flush=True)
"""
_RUN = {"methods": "mezo", "seeds": 0, "budget": "steps", "limit": _STEPS, "device": "cpu"}
_RUN |= {"evaluations": 1, "dev_size": 16, "test_size": 16}


def start_worker(source: Path, clock: str) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    command, pipe = [sys.executable, "-c", _WORKER, clock], subprocess.PIPE
    return subprocess.Popen(
        command, cwd=source, env=environment, stdin=pipe, stdout=pipe, text=True
    )


def milliseconds_per_step(sides: dict[Any, dict[str, Any]], task: str) -> list[float]:
    """One run of each worker. They take short turns, so that a slow spell hits all alike."""
    lines = {worker: json.dumps(_RUN | keys | {"tasks": task}) for worker, keys in sides.items()}
    seconds: dict[Any, float] = {}
    while running := [worker for worker in sides if worker not in seconds]:
        for worker in running:
            print(lines.pop(worker, ""), file=worker.stdin, flush=True)
            if not (answer := worker.stdout.readline()):
                sys.exit("error: a run failed, as shown above.")
            if answer.strip():
                seconds[worker] = float(answer)
    return [1e3 * seconds[worker] / _STEPS for worker in sides]


def source_of(against: str, scratch: Path) -> Path:
    if (Path(against) / "zobench" / "__init__.py").is_file():
        return Path(against).resolve()
    archive = subprocess.run(["git", "archive", against, "zobench"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"error: {against} is neither a checkout nor a commit of this repository.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(scratch, filter="data")
    return scratch


def main() -> None:
    parser = argparse.ArgumentParser("python -m studies.speed.pocket_step", description=__doc__)
    parser.add_argument("--against", default=FIRST_RELEASE, help="a commit, or a checkout's folder")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--clock", choices=("wall", "processor"), default="wall")
    given = parser.parse_args()
    if given.rounds < 1:
        parser.error("--rounds must be at least 1")
    rows = []
    with contextlib.ExitStack() as stack:
        source = source_of(given.against, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        sides = {
            stack.enter_context(start_worker(folder, given.clock)): keys
            for folder, keys in ((source, {}), (ROOT, {}), (ROOT, {"compile": True}))
        }
        for task in TASKS:
            rounds = [milliseconds_per_step(sides, task) for _ in range(given.rounds)]
            figures = [[*times, times[0] / times[1], times[0] / times[2]] for times in rounds]
            rows.append([task, *map(statistics.median, zip(*figures, strict=True))])
    headers = ["task", f"{given.against}, ms", "eager, ms", "compiled, ms"]
    headers += ["eager, times as fast", "compiled, times as fast"]
    print(tabulate(rows, headers, tablefmt="github", floatfmt=".2f"))
    print(f"\nA MeZO step at batch 16, by the {given.clock} clock on one thread:", end=" ")
    print(f"the median of {given.rounds} runs of {_STEPS} steps.")


if __name__ == "__main__":
    main()

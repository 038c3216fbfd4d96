"""python recipes/gpu_checks.py KIT OUT [PART ...]: test and measure a GPU, with no network.

KIT comes from recipes/gpu_kit.py. Each part takes under ten minutes on an H100, and leaves a text
file in OUT. On a CPU the models are smaller, the runs shorter, and the GPU's tests are skipped.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]


def python(*words: object, log: Path | None = None) -> bool:
    """Run this Python in the checkout. What it prints, but not its progress, goes to ``log``."""
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, cwd=CHECKOUT, stdout=subprocess.PIPE, text=True, check=False)
    print(done.stdout, flush=True)
    if log:
        log.write_text(done.stdout, encoding="utf-8")
    return done.returncode == 0


def has_gpu() -> bool:
    import torch

    return torch.cuda.is_available()


def tests(kit: Path, out: Path, scratch: Path) -> bool:
    workers = min(os.cpu_count() or 1, 12)
    words = ["-m", "pytest", "-q", "-n", workers, "--tb=short", "tests/gpu"]
    return python(*words, log=out / "tests.txt")


def doctor(kit: Path, out: Path, scratch: Path) -> bool:
    return python("-m", "zobench", "doctor", "--full", "--out", out)


def headline(kit: Path, out: Path, scratch: Path) -> bool:
    """The headline command on random weights. Its times and memory are real, and not its scores."""
    from zobench.harness.doctor.stand_ins import StandIn

    stand_in = StandIn("roberta-large" if has_gpu() else "roberta-tiny", scratch)
    stand_in.write("cpu", small_vocabulary=not has_gpu())
    words = ["-m", "zobench", "run", "--suite", "roberta", "--budget", "wallclock"]
    words += ["--model", stand_in.model, "--data-dir", stand_in.data_dir, "--out", scratch / "run"]
    words += ["--tasks", "sst2", "--seeds", "13", "--limit", "3s"]
    for key in ("train_size=128", "dev_size=16", "test_size=64", "evaluations=1"):
        words += ["--set", key]
    return python(*words, log=out / "headline.txt")


def comparison(kit: Path, out: Path, scratch: Path) -> bool:
    words = ["-m", "zobench", "compare", "--suite", "laptop", "--tasks", "trec", "--metric", "loss"]
    words += ["--methods", "mezo,conmezo,wizo", "--out", scratch / "study"]
    words += ["--model", kit / "minilm", "--data-dir", kit / "data"]
    if has_gpu():
        words += ["--within", "7m", "--trials", "9", "--set", "search_batch_sizes=16,64,256"]
    else:
        words += ["--within", "7m", "--limit", "1s", "--set", "evaluations=1"]
        words += ["--set", "dev_size=32", "--set", "test_size=32", "--seeds", "0-2"]
    if not python(*words, log=out / "comparison.txt"):
        return False
    from result_set import pack_by_role

    pack_by_role([scratch / "study"], out)
    return True


PARTS = {part.__name__: part for part in (tests, doctor, headline, comparison)}


def main() -> None:
    parser = argparse.ArgumentParser("python recipes/gpu_checks.py")
    parser.add_argument("kit", type=Path, metavar="KIT")
    parser.add_argument("out", type=Path, metavar="OUT")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {' '.join(PARTS)}")
    given = parser.parse_args()
    kit, out = given.kit.resolve(), given.out.resolve()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}. Choose from: {', '.join(PARTS)}")
    if not (wheels := sorted(kit.glob("wheels/*.whl"))):
        parser.error(f"{kit} is no kit. Make one with recipes/gpu_kit.py")
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        site = Path(scratch, "site")
        if not python("-m", "pip", "install", "-q", "--no-index", "--no-deps", "-t", site, *wheels):
            sys.exit("error: the kit's wheels are for another Python. Make it again with --python.")
        sys.path[:0] = paths = [str(CHECKOUT), str(site)]
        os.environ |= {"PYTHONPATH": os.pathsep.join(paths), "HF_HUB_OFFLINE": "1"}
        failed = [name for name in given.parts or PARTS if not PARTS[name](kit, out, Path(scratch))]
    sys.exit(f"These parts failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()

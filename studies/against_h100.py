"""python -m studies.against_h100: this machine's step time and memory beside the paper's.

These are the rows of `zobench doctor --speed` that have no option switched on.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from zobench.errors import ZobenchError
from zobench.harness.doctor.speed import measure_speed

SUITES = ("roberta", "opt")


def compare(suite: str, out: Path, steps: int = 100, **keys: Any) -> str:
    table = measure_speed(suite, out, on_gpu=False, set={"compile": False}, limit=steps, **keys)
    if not table.rows:
        raise ZobenchError(table.failed[0].detail)
    return "\n".join([str(table), *(f"Failed: {each.detail}" for each in table.failed), ""])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m studies.against_h100", description=__doc__)
    parser.add_argument("--suite", choices=SUITES, help="default: both")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("out/h100"))
    parser.add_argument("--model", help="a local copy, with --suite")
    parser.add_argument("--data-dir")
    options = vars(parser.parse_args())
    chosen = options.pop("suite")
    try:
        for name in [chosen] if chosen else SUITES:
            print(compare(name, **options))
    except ZobenchError as error:
        sys.exit(f"error: {error}")

"""python -m studies.speed [SECTION...]: measure the targets and print them as a table."""

import argparse
import functools
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from studies.speed import drift, guards, sizes, steps
from studies.speed.timing import Row, Sources
from zobench.errors import ZobenchError, unknown
from zobench.training.machine import describe_hardware

SECTIONS: dict[str, Callable[[Sources], Iterator[Row]]] = {
    "optimizers": steps.optimizers,
    "roberta": functools.partial(steps.whole_steps, shape="roberta-large"),
    "opt": functools.partial(steps.whole_steps, shape="opt-125m"),
    "cone": steps.cone_cost,
    "memory": sizes.memory,
    "loop": steps.loop_overhead,
    "guards": guards.guards,
    "start-up": steps.start_up,
    "growth": sizes.growth,
    "full-size": sizes.full_size,
    "rounding": sizes.rounding,
    "drift": drift.drift,
}

parser = argparse.ArgumentParser(prog="python -m studies.speed", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
parser.add_argument("--tokenizer", default="FacebookAI/roberta-large", help="a Hub id or a folder")
parser.add_argument("--data-dir", help="where sst2/ is; default: the Hub")
arguments = parser.parse_args()

try:
    for name in set(arguments.sections) - set(SECTIONS):
        raise unknown("section", name, SECTIONS)
    print(f"{describe_hardware('cpu')}\n\n| Measurement | Result | Figures |\n| --- | ---: | --- |")
    with tempfile.TemporaryDirectory() as models:
        sources = Sources(arguments.tokenizer, arguments.data_dir, Path(models))
        for name in arguments.sections or SECTIONS:
            for row in SECTIONS[name](sources):
                print(f"| {' | '.join(row)} |", flush=True)
except (ZobenchError, OSError) as error:
    sys.exit(f"error: {error}")

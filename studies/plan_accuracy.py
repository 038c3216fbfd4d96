"""The plan's time and memory beside what the runs then take, on the CPU.

    python -m studies.plan_accuracy --data-dir FOLDER --tokenizer FOLDER

It runs the suites roberta and opt, with few rows and steps, on random weights: four layers as
wide as RoBERTa-large's, which makes over 100M. The tokenizer is RoBERTa's. Run it on an
otherwise idle machine.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers
from tabulate import tabulate

from zobench.harness.costs.estimate import estimate_bytes, estimate_seconds
from zobench.harness.experiment import open_experiment, resolve
from zobench.harness.grid import open_grid
from zobench.harness.plan import suite_settings

TIME_TOLERANCE, MEMORY_TOLERANCE = 0.25, 0.10
_COMMON = {"device": "cpu", "seeds": [0], "evaluations": 1, "steps": 3}
_SHAPE = {"hidden_size": 1024, "num_hidden_layers": 4, "num_attention_heads": 16}
# Such a run is slow, and mostly alike for all methods. These differ most in passes and state.
_ON_SQUAD = ("mezo", "mezo-svrg", "zo-adamm")
SUITES: dict[str, dict[str, Any]] = {
    "roberta": {"tasks": "sst2,snli", "batch_size": 4, "eval_batch_size": 4, "test_size": 20}
    | {"train_size": 4, "dev_size": 2},
    # Few processors multiply in float16 at a useful speed.
    "opt": {"tasks": "sst2,squad", "batch_size": 2, "eval_batch_size": 2, "test_size": 2}
    | {"train_size": 4, "dev_size": 2, "dtype": "float32"},
}


class Row(NamedTuple):
    task: str
    method: str
    planned_seconds: float
    seconds: float
    planned_bytes: float
    bytes: float


def build_model(suite: str, tokenizer: Path, folder: Path) -> None:
    torch.manual_seed(0)
    if suite == "roberta":
        shape = {"vocab_size": 50265, "max_position_embeddings": 514, "type_vocab_size": 1}
        model = transformers.RobertaForMaskedLM(
            transformers.RobertaConfig(**shape, **_SHAPE, intermediate_size=4096)
        )
    else:
        model = transformers.OPTForCausalLM(transformers.OPTConfig(**_SHAPE, ffn_dim=4096))
    model.save_pretrained(folder)
    transformers.RobertaTokenizer.from_pretrained(tokenizer).save_pretrained(folder)
    print(f"\n{suite}: {model.num_parameters():,} random weights", flush=True)


def measure(suite: str, keys: dict[str, Any], out: Path, executor: str) -> list[Row]:
    resolved = resolve(suite, _COMMON | SUITES[suite], keys)
    seeds, rows = resolved.suite.seeds, []
    with (
        open_experiment(resolved, seeds, out, executor, {}) as experiment,
        open_grid(experiment, dry_run=False) as grid,
    ):
        specs = grid.plan(suite_settings(resolved.suite, experiment.inputs.methods), seeds, "run")
        specs = [s for s in specs if s.info.task != "squad" or s.info.method in _ON_SQUAD]
        grid.announce(specs)
        for spec in specs:
            start = time.perf_counter()
            grid.carry_out([spec])
            seconds, info = time.perf_counter() - start, grid.outcomes()[-1]
            if info.status != "done":
                sys.exit(f"{spec.label}: {info.error}")
            planned = estimate_seconds(spec, grid.calibration) or 0, seconds
            held = estimate_bytes(spec, grid.calibration) or 0, info.peak_memory_bytes
            rows.append(Row(info.task, info.method, *planned, *held))
    print(grid.calibration.hardware)
    return rows


def report(rows: list[Row]) -> bool:
    """Whether the whole time, and every run's memory, is within its tolerance."""
    table = [
        (
            *row[:4],
            row.planned_seconds / row.seconds - 1,
            row.planned_bytes / 1e6,
            row.bytes / 1e6,
            row.planned_bytes / row.bytes - 1,
        )
        for row in rows
    ]
    headers = ["task", "method", "planned s", "took s", "off", "planned MB", "took MB", "off"]
    formats = ["", "", ".1f", ".1f", "+.0%", ".0f", ".0f", "+.1%"]
    print(tabulate(table, headers, "github", floatfmt=formats))
    planned, taken = sum(row.planned_seconds for row in rows), sum(row.seconds for row in rows)
    time_off, memory_off = planned / taken - 1, max((line[-1] for line in table), key=abs)
    print(f"time: planned {planned:.0f} s, took {taken:.0f} s ({time_off:+.1%})")
    print(f"memory: at worst {memory_off:+.1%}", flush=True)
    return abs(time_off) <= TIME_TOLERANCE and abs(memory_off) <= MEMORY_TOLERANCE


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", required=True, help="with sst2, snli and squad")
    parser.add_argument("--tokenizer", required=True, type=Path)
    parser.add_argument("--suites", default=",".join(SUITES))
    parser.add_argument("--methods", help="default: the suites' eight")
    parser.add_argument("--executor", default="local")
    arguments, within = parser.parse_args(), []
    for suite in arguments.suites.split(","):
        with tempfile.TemporaryDirectory() as folder:
            build_model(suite, arguments.tokenizer, model := Path(folder, f"random-{suite}"))
            keys = {
                "model": str(model),
                "data_dir": arguments.data_dir,
                "methods": arguments.methods,
            }
            within.append(report(measure(suite, keys, Path(folder, "out"), arguments.executor)))
    return 0 if all(within) else 1


if __name__ == "__main__":
    sys.exit(main())

"""python -m studies.speed.gpu_work: what an eager step asks of a GPU, counted on a CPU."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from tabulate import tabulate

from studies.speed import sass
from studies.speed.dry_run import counting_host_work, recording_launches
from zobench import registry
from zobench.harness.doctor import stand_ins
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.training.problem import build_problem
from zobench.training.trainer import Trainer

_HEADERS = ["method", "operations a forward", "over MeZO's", "waits", "copies", "stack bytes"]


def stack_bytes(step: Callable[[], Any]) -> int:
    """What a thread of an H100 spills, in the longest kernel of two steps."""
    from zobench.kernels.cuda.backend import TritonBackend

    with recording_launches() as calls:
        step(), step()
    if not calls:
        return 0
    with sass.compiling_only() as kernels:
        TritonBackend().run(max(calls, key=lambda c: (c.slab.matrices, len(c.program.code))))
    return sass.stack_bytes(kernels[0])


def main() -> None:
    stand_ins.SHAPES["roberta-deep"] = (128, 24, 2)
    with tempfile.TemporaryDirectory() as home:
        (stand_in := stand_ins.StandIn("roberta-deep", Path(home))).write("cpu", True)
        keys: dict[str, Any] = {
            "model": str(stand_in.model),
            "data_dir": str(stand_in.data_dir),
            "tasks": "sst2",
        }
        keys |= {"train_size": 64, "dev_size": 4, "test_size": 4, "batch_size": 16}
        setup = gather(load_suite("roberta", keys | {"anchor_size": 16}).suite, [0]).setups[0]
        problem = build_problem(setup, "cpu")
    rows: list[list[Any]] = []
    for name in dict.fromkeys(["mezo", *registry.BUILT_IN]):
        trainer = Trainer(setup, problem, registry.find(name), {"lr": 0.0}, "cpu")
        spilled, before = stack_bytes(trainer.step), trainer.costs.examples
        with counting_host_work() as work, torch.no_grad():
            trainer.step(), trainer.step()
        each = work.operations * 16 / (trainer.costs.examples - before)
        ratio = each / rows[0][1] if rows else 1.0
        rows.append([name, round(each), ratio, work.waits / 2, work.copies / 2, spilled])
    print(tabulate(rows, _HEADERS, "github", floatfmt=".3g"))
    print("\nAt 24 layers in float32. Waits, and copies from the host, are those of a step.")


if __name__ == "__main__":
    main()

"""python -m studies.run_overhead [DATA_DIR]: what a worker's runs cost besides their steps."""

import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import torch

import zobench
from studies.speed.timing import best_times
from zobench.training.job import RunJob
from zobench.training.loop import TrainingLoop
from zobench.training.trainer import Trainer


def block_passes() -> str:
    named = {f"layers.{n}.weight": torch.ones(2048, 1024, requires_grad=True) for n in range(16)}
    optimizers = {name: zobench.create(name, named.items()) for name in ("mezo", "mezo-block")}
    work = {k: lambda o=o: [o.step(lambda: 1.0) for _ in range(16)] for k, o in optimizers.items()}
    mezo, block = best_times(work, 3).values()
    return (
        f"mezo-block's passes on sixteen equal layers: {mezo / block:.1f} times as fast as MeZO's"
    )


def further_run(data_dir: str | None) -> str:
    spent: list[dict[str, float]] = []

    def timing(owner: Any, name: str) -> Any:
        work: Callable[..., Any] = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            if owner is RunJob:
                spent.append(defaultdict(float))
            start, result = time.perf_counter(), work(*arguments)
            if spent:
                spent[-1][name] += time.perf_counter() - start
            return result

        return mock.patch.object(owner, name, timed)

    keys = {
        "model": "distilbert/distilroberta-base",
        "tasks": "trec",
        "seeds": [13, 21],
        "limit": 4,
    }
    keys |= {"methods": "mezo,conmezo,lozo", "evaluations": 1, "dev_size": 4, "test_size": 32}
    with timing(RunJob, "__call__"), timing(Trainer, "step"), timing(TrainingLoop, "_evaluate"):
        _run("roberta", data_dir, keys)
    costs = [4 * (s["__call__"] - s["step"] - s["_evaluate"]) / s["step"] for s in spent]
    return (
        f"A DistilRoBERTa run, besides its steps and evaluations: {costs[0]:.2f} steps for the "
        f"first, {median(costs[1:]):.2f} for a further one, {costs[3]:.2f} for a new seed's first"
    )


def peaks(data_dir: str | None) -> str:
    methods = [f"mezo@lr={n}e-6" for n in range(1, 15)]
    keys = {"tasks": "trec", "methods": methods, "seeds": 0, "limit": 10, "evaluations": 1}
    found = [
        info.peak_memory_bytes / 2**20
        for info in _run("laptop", data_dir, keys | {"test_size": 64, "dev_size": 64})
    ]
    return (
        f"Peaks of fourteen MiniLM runs in one process: {found[0]:.1f} MiB first, {found[-1]:.1f} "
        f"last, {min(found):.1f} to {max(found):.1f} in all"
    )


def _run(suite: str, data_dir: str | None, keys: dict[str, Any]) -> list[Any]:
    with tempfile.TemporaryDirectory() as out:
        options: dict[str, Any] = {"budget": "steps", "device": "cpu", "data_dir": data_dir}
        return zobench.run(suite, out=Path(out), executor="inline", **options | keys).runs


if __name__ == "__main__":
    folder = sys.argv[1] if sys.argv[1:] else None
    print(block_passes(), further_run(folder), peaks(folder), sep="\n")

"""Estimate the least time that a step can take on an H100, beside the published times."""

import argparse
import functools
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from tabulate import tabulate

from studies.speed.instructions import STEPS, Pass, passes_of
from studies.speed.shapes import random_model
from studies.speed.timing import Sources
from zobench.errors import ZobenchError
from zobench.harness.doctor.speed import TIMED_METHODS, TIMED_TASKS, published_costs
from zobench.harness.doctor.stand_ins import empty_model
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.training.problem import build_problem, load_model

# NVIDIA's peak rates for the H100 SXM, per second.
BYTES = 3.35e12
FLOPS = {"float32": 67e12, "float16": 989e12}
INSTRUCTIONS = FLOPS["float32"] / 2  # a fused multiply-add counts as two

SHAPE_OF_SUITE = {"roberta": "roberta-large", "opt": "opt-1.3b", "opt-13b": "opt-13b"}
_BATCHES = 8
_HEADERS = ["model", "task", "method", "tokens", "forwards", "passes", "estimate", "published"]
_NOTE = """\
ESTIMATE, not a measurement: milliseconds a step at an H100 SXM's peak rates, so a floor. It counts
the layers' matrix products in two forward passes, and the optimizer's passes. It leaves out
attention, the head, other elementwise work and the host, which is slower than the GPU on short
prompts. Published: the ConMeZO paper (Behric et al., AISTATS 2026), measured with its own trainer
on an H100 of about 95 GiB, which is another model than the SXM. It gives no time for OPT-13B."""


def forward_seconds(layer_weights: int, tokens: float, dtype: str) -> float:
    read = layer_weights * getattr(torch, dtype).itemsize
    return max(2 * layer_weights * tokens / FLOPS[dtype], read / BYTES)


def pass_seconds(weights: int, passes: Sequence[Pass]) -> float:
    """Each pass is bound by its memory traffic or by its instructions."""
    return weights * sum(
        max(p.program.bytes_per_weight / BYTES, p.instructions / INSTRUCTIONS) for p in passes
    )


def weight_counts(shape: str) -> tuple[int, int]:
    """All weights, and those of the matrices that every token goes through."""
    named = dict(empty_model(shape).named_parameters())
    layers = [p for name, p in named.items() if ".layer" in name and p.ndim == 2]
    return sum(p.numel() for p in named.values()), sum(p.numel() for p in layers)


def tokens_per_batch(suite_name: str, task: str, sources: Sources) -> float:
    """The mean that our forward pass computes, counted in a narrow model on the task's rows."""
    folder = random_model(f"{suite_name}-narrow", sources.tokenizer, sources.models)
    keys = {"model": str(folder), "tasks": task, "data_dir": sources.data_dir, "dtype": "float32"}
    suite = load_suite(suite_name, keys | {"test_size": 8}).suite
    (setup,) = gather(suite, suite.seeds[:1]).setups
    model = load_model(setup, "cpu")
    problem, counts = build_problem(setup, "cpu", model), []
    embeddings = model.module.get_input_embeddings()
    embeddings.register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].numel()))
    order = torch.randperm(problem.train_size, generator=torch.Generator().manual_seed(0))
    totals = []
    with torch.no_grad():
        for rows in order.split(suite.batch_size)[:_BATCHES]:
            counts.clear()
            problem.loss(problem.batch(rows.tolist(), suite.batch_size))
            totals.append(sum(counts) * suite.batch_size / len(rows))
    return statistics.mean(totals)


def estimates(sources: Sources) -> Iterator[list[Any]]:
    tokens_of = functools.cache(lambda suite, task: tokens_per_batch(suite, task, sources))
    for suite_name, tasks in TIMED_TASKS.items():
        shape = SHAPE_OF_SUITE[suite_name]
        suite, (weights, layer_weights) = load_suite(suite_name, {}).suite, weight_counts(shape)
        published = published_costs(suite.model)
        passes = {
            method: pass_seconds(weights, passes_of(method, suite.dtype, suite.rounding)) / STEPS
            for method in TIMED_METHODS
        }
        for task in tasks:
            tokens = tokens_of(suite_name.partition("-")[0], task)
            forwards = 2 * forward_seconds(layer_weights, tokens, suite.dtype)
            for method in TIMED_METHODS:
                times = [1e3 * t for t in (forwards, passes[method], forwards + passes[method])]
                paper = published.get((task, method, "seconds_per_step"))
                yield [shape, task, method, round(tokens), *times, paper and 1e3 * paper]


def main() -> None:
    parser = argparse.ArgumentParser("python -m studies.speed.roofline", description=__doc__)
    parser.add_argument("--tokenizer", default="FacebookAI/roberta-large", help="Hub id or folder")
    parser.add_argument("--data-dir", help="where the tasks' folders are; default: the Hub")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as models:
        rows = list(estimates(Sources(arguments.tokenizer, arguments.data_dir, Path(models))))
    print(tabulate(rows, _HEADERS, tablefmt="github", floatfmt=".1f", missingval="–"))
    print(f"\n{_NOTE}")


if __name__ == "__main__":
    try:
        main()
    except (ZobenchError, OSError, ModuleNotFoundError) as error:
        sys.exit(f"error: {error}")

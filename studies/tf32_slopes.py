"""Emulate TF32 on the CPU, and compare the slopes that MeZO then measures with float32's."""

import argparse
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tabulate import tabulate
from torch.overrides import TorchFunctionMode

import zobench
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.training.batches import BatchOrder
from zobench.training.problem import Problem, build_problem

RADII = (1e-3, 1e-4)
_DROPPED_BITS = 13
_HEADERS = ["ε", "slopes", "typical slope", "error", "relative", "correlation", "same sign"]


def to_tf32(values: torch.Tensor) -> torch.Tensor:
    """To the nearest number with ten bits after the point, and a tie away from zero."""
    bits = values.view(torch.int32) + (1 << _DROPPED_BITS - 1)
    return bits.bitwise_and_(-1 << _DROPPED_BITS).view(torch.float32)


class EmulatedTf32(TorchFunctionMode):
    """Rounds both factors of a matrix product. Sums, and attention, stay in float32."""

    def __torch_function__(
        self, function: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function.__name__ in ("linear", "matmul"):
            args = (*map(to_tf32, args[:2]), *args[2:])
        elif function.__name__ == "addmm":
            args = (args[0], *map(to_tf32, args[1:]))
        return function(*args, **kwargs or {})


def slopes(problem: Problem, order: BatchOrder, eps: float, count: int) -> np.ndarray:
    """(count, 2): in float32 and in TF32, at the same probes. Each has its own batch and noise."""
    optimizer = zobench.MeZO(list(problem.parameters.values()), lr=0.0, eps=eps)
    losses: list[tuple[float, float]] = []

    def both() -> float:
        exact = float(problem.loss(batch))
        with EmulatedTf32():
            losses.append((exact, float(problem.loss(batch))))
        return exact

    for step in range(count):
        rows = order.minibatch(step)
        batch = problem.batch(rows, len(rows))
        optimizer.step(both)
    pairs = np.array(losses).reshape(count, 2, 2)
    return (pairs[:, 0] - pairs[:, 1]) / (2 * eps)


def agreement(exact: np.ndarray, rounded: np.ndarray) -> list[Any]:
    size, error = (np.sqrt(np.mean(each**2)) for each in (exact, rounded - exact))
    signs = f"{np.sum(exact * rounded > 0)} of {len(exact)}"
    return [size, error, f"{error / size:.2%}", f"{np.corrcoef(exact, rounded)[0, 1]:.5f}", signs]


def main() -> None:
    parser = argparse.ArgumentParser("python -m studies.tf32_slopes", description=__doc__)
    parser.add_argument("--suite", default="laptop")
    parser.add_argument("--model", help="default: the suite's")
    parser.add_argument("--task", default="sst2")
    parser.add_argument("--data-dir")
    parser.add_argument("--slopes", type=int, default=64)
    given = parser.parse_args()
    if given.slopes < 3:
        parser.error("--slopes must be at least 3")
    keys = {"model": given.model, "data_dir": given.data_dir, "tasks": given.task}
    keys = {key: value for key, value in keys.items() if value} | {"dtype": "float32"}
    suite = load_suite(given.suite, keys).suite
    (setup,) = gather(suite, suite.seeds[:1]).setups
    problem = build_problem(setup, "cpu")
    order = BatchOrder(problem.train_size, suite, setup.seed)
    rows = [
        [eps, given.slopes, *agreement(*slopes(problem, order, eps, given.slopes).T)]
        for eps in RADII
    ]
    print(tabulate(rows, _HEADERS, tablefmt="github", floatfmt=".3g", disable_numparse=[4, 5]))
    print("\nEMULATED on the CPU. The typical slope and the error are root mean squares.")


if __name__ == "__main__":
    try:
        main()
    except zobench.ZobenchError as error:
        sys.exit(f"error: {error}")

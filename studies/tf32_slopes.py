"""Emulate TF32 on the CPU, and compare the slopes that MeZO then measures with float32's."""

import argparse
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

import zobench
from zobench.harness.costs.tf32 import tf32_error
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.training.problem import build_problem

RADII = (1e-3, 1e-4)
_DROPPED_BITS = 13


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
    for eps in RADII:
        error = tf32_error(problem, eps, given.slopes, EmulatedTf32).share
        print(f"At ε = {eps:g}, EMULATED TF32 changes {given.slopes} slopes by {error:.2%}.")


if __name__ == "__main__":
    try:
        main()
    except zobench.ZobenchError as error:
        sys.exit(f"error: {error}")

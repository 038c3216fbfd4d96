"""Count the instructions that an H100 runs for each weight. This needs Triton, and no GPU."""

import argparse
import sys
from typing import NamedTuple

import torch

import zobench
from studies.speed import sass
from studies.speed.dry_run import recording_launches
from zobench.kernels.program import Program
from zobench.registry import BUILT_IN, find

STEPS = 2  # MeZO-SVRG's steps alternate between two kinds
_SHAPE = (512, 256)


class Pass(NamedTuple):
    instructions: float
    access_bits: int
    program: Program


def passes_of(method: str, dtype: str = "float16", rounding: str = "fused") -> list[Pass]:
    """The passes over whole matrices in `STEPS` steps, after those that set the method up."""
    from zobench.kernels.cuda.backend import TritonBackend

    weights = torch.nn.Parameter(torch.ones(_SHAPE, dtype=getattr(torch, dtype)))
    with recording_launches() as calls:
        optimizer = zobench.create(method, [weights], rounding=rounding)
        for _ in range(2):
            calls.clear()
            for _ in range(STEPS):
                optimizer.step(lambda: 1.0)
    calls = [call for call in calls if call.slab.shapes == [_SHAPE]]
    with sass.compiling_only() as kernels:
        for call in calls:
            TritonBackend().run(call)
    return [
        Pass(*sass.cost(kernel, call.program), call.program)
        for call, kernel in zip(calls, kernels, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m studies.speed.instructions", description=__doc__)
    parser.add_argument("methods", nargs="*", help="default: all that are built in")
    parser.add_argument("--dtype", default="float16", choices=["float16", "bfloat16", "float32"])
    parser.add_argument("--rounding", default="fused")
    arguments = parser.parse_args()
    import triton

    print(f"Instructions per {arguments.dtype} weight, for sm_90 by Triton {triton.__version__}.\n")
    print("| Method | Each kind of pass | A step | Narrowest store, bits |")
    print("| --- | --- | ---: | ---: |")
    in_the_weights = [name for name in BUILT_IN if not find(name).needs_linear_layers]
    for method in arguments.methods or in_the_weights:
        passes = passes_of(method, arguments.dtype, arguments.rounding)
        kinds = ", ".join(dict.fromkeys(f"{each.instructions:.0f}" for each in passes))
        step = sum(each.instructions for each in passes) / STEPS
        narrowest = min(each.access_bits for each in passes)
        print(f"| `{method}` | {kinds} | {step:.0f} | {narrowest} |", flush=True)


if __name__ == "__main__":
    try:
        main()
    except (zobench.ZobenchError, ModuleNotFoundError) as error:
        sys.exit(f"error: {error}")

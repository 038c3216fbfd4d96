"""python -m studies.compile_kernels: compile every method's kernels for an H100, without one."""

import time

import torch
import triton

import zobench
from studies.speed import sass
from studies.speed.dry_run import recording_launches
from zobench.kernels import selfcheck
from zobench.kernels.cpu.backend import CpuBackend
from zobench.kernels.cuda.backend import TritonBackend
from zobench.registry import BUILT_IN, find


def main() -> None:
    with recording_launches() as calls:
        # The check at start-up uses every instruction, so the methods need only one dtype.
        for dtype in (torch.float32, torch.bfloat16):
            selfcheck.disagreement(CpuBackend(), torch.device("cpu"), dtype)
        checked = len(calls)
        for method in (name for name in BUILT_IN if not find(name).needs_linear_layers):
            weights = [torch.ones(shape).half().requires_grad_() for shape in ((96, 80), (80,))]
            optimizer = zobench.create(method, weights)
            for _ in range(3):
                optimizer.step(lambda: 1.0)
    start = time.perf_counter()
    with sass.compiling_only() as kernels:
        for call in {call.program: call for call in calls}.values():
            TritonBackend().run(call)
        TritonBackend("precise").run(calls[checked - 1])
    if not all(".target sm_90" in kernel.asm["ptx"] and kernel.asm["cubin"] for kernel in kernels):
        raise SystemExit("A kernel was not compiled for sm_90.")
    print(
        f"Triton {triton.__version__} compiled {len(kernels)} kernels of {len(BUILT_IN)} methods "
        f"for sm_90 in {time.perf_counter() - start:.0f} s."
    )


if __name__ == "__main__":
    main()

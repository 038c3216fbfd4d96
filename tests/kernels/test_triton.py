"""The CUDA back end, as far as it can be tested without a GPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from studies.speed import sass
from studies.speed.instructions import passes_of
from zobench.kernels import selfcheck
from zobench.kernels.cpu.backend import CpuBackend
from zobench.kernels.expr import gaussian
from zobench.kernels.space import Space

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.compilers


def test_in_the_interpreter():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("interpreted.py")]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def compiled(calls, precise=False):
    from zobench.kernels.cuda.backend import TritonBackend

    with sass.compiling_only() as kernels:
        for call in calls:
            TritonBackend("precise" if precise else "auto").run(call)
    return kernels


@pytest.fixture
def calls(monkeypatch):
    """Collects what the CPU back end is asked to do, in place of doing it."""
    calls = []
    monkeypatch.setattr(
        CpuBackend, "run", lambda _, call: calls.append(call) or [0.0] * len(call.program.totals)
    )
    return calls


@pytest.mark.parametrize(("dtype", "precise"), [(torch.bfloat16, False), (torch.float16, True)])
def test_every_instruction_compiles_for_the_h100(dtype, precise, calls):
    selfcheck.disagreement(CpuBackend(), torch.device("cpu"), dtype)
    chosen = [call for call in calls if call.slab.matrices and call.program.totals]
    code = "".join(kernel.asm["ptx"] for kernel in compiled(chosen, precise))
    assert ".target sm_90" in code and ("sin.approx" in code) != precise


@pytest.mark.parametrize(("method", "limits"), [("mezo", (32, 32, 45)), ("lozo", (33, 33, 38))])
def test_passes_are_short_and_wide(method, limits):
    for found, limit in zip(passes_of(method), limits * 2, strict=True):
        assert 5 < found.instructions <= limit and found.access_bits >= 64


def test_passes_that_miss_the_fast_loop_warn(monkeypatch):
    from zobench.kernels.cuda import backend

    monkeypatch.setattr(backend, "jit_kernel", lambda *_: {(32,): lambda *_, **__: None})
    matrix = torch.zeros(1024 * 1024 + 1)[1:].view(1024, 1024)
    space = Space.of([matrix], lambda *_: backend.TritonBackend())
    with pytest.warns(RuntimeWarning, match="unaligned"):
        space.sweep({space.wrap([matrix]): gaussian(1)})

"""The CUDA back end, as far as it can be tested without a GPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import zobench
from zobench.kernels import backends, selfcheck
from zobench.kernels.cpu.backend import CpuBackend

triton = pytest.importorskip("triton")


def test_in_the_interpreter():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("interpreted.py")]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def programs_of(action, monkeypatch):
    seen, run = {}, CpuBackend.run
    monkeypatch.setattr(
        CpuBackend, "run", lambda self, call: seen.update({call.program: 1}) or run(self, call)
    )
    action()
    return list(seen)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_compiles_for_the_h100(dtype, monkeypatch):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from zobench.kernels.cuda.backend import OPTIONS, jit_kernel
    from zobench.kernels.cuda.codegen import signature

    def use_every_instruction():
        weights = torch.nn.Parameter(torch.ones(4, 4, dtype=dtype))
        zobench.ConMeZO([weights]).step(weights.sum)
        selfcheck.disagreement(CpuBackend(), torch.device("cpu"), dtype)

    programs = sorted(programs_of(use_every_instruction, monkeypatch), key=lambda p: -len(p.code))
    for program in programs[:2]:
        # On a GPU, a sum from an earlier pass arrives as a pointer instead of a number.
        last = max(i for i, instruction in enumerate(program.code) if instruction[0] == "scalar")
        code = (*program.code[:last], ("device_scalar", 0), *program.code[last + 1 :])
        program = program._replace(code=code)
        source = ASTSource(jit_kernel(program), signature(program))
        compiled = triton.compile(source, target=GPUTarget("cuda", 90, 32), options=OPTIONS)
        assert ".target sm_90" in compiled.asm["ptx"] and compiled.asm["cubin"]


def test_falls_back_with_a_warning_when_the_check_fails(monkeypatch):
    monkeypatch.setattr(backends, "disagreement", lambda *_: "weights off by 1")
    with pytest.warns(RuntimeWarning, match="weights off by 1"):
        backend = backends.checked_triton.__wrapped__(torch.device("cpu"), torch.float32)
    assert backend.name == "plain"


def test_falls_back_when_it_cannot_launch():
    with pytest.warns(RuntimeWarning, match="plain torch path"):
        backend = backends.checked_triton.__wrapped__(torch.device("cpu"), torch.float16)
    assert backend.name == "plain"

"""The counters behind the gate and the estimate, on cases that can be counted by eye."""

from types import SimpleNamespace

import pytest
import torch

import zobench
from studies.speed import roofline, sass
from studies.speed.dry_run import counting_host_work
from studies.speed.instructions import Pass
from studies.speed.sass import Instruction
from zobench.kernels.program import Program


def test_instructions_skip_rare_branches_and_repeat_a_products_loop(monkeypatch):
    def plain(*names):
        return [Instruction(name, False, None) for name in names]

    code = [
        *plain("S2R", "LDG.E.64"),
        Instruction("BRA", True, 4),
        *plain("CALL.REL", "LDG.E.128", *["FFMA"] * 4),
        Instruction("BRA", True, 4),
        *plain("STG.E.64"),
        Instruction("BRA", True, 1),
        *plain("STG.E.U16"),
        Instruction("BRA", True, 12),
    ]
    monkeypatch.setattr(sass, "disassemble", lambda cubin: code)
    kernel = type("Kernel", (), {"asm": {"cubin": b""}})
    program = Program(torch.float16, (torch.float16,), (("outer", 1, 2, 3),), ((0, 0),), ())
    assert sass.cost(kernel, program) == ((4 + 3 * 6) / 4, 64)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("action", "waits"),
    [
        (lambda x: x + 1, 0),
        (lambda x: x[x.long()], 0),
        (lambda x: x[x > 0], 1),
        (lambda x: float(x[0]), 1),
        (lambda x: bool(x[0]), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: x.nonzero(), 1),
    ],
)
def test_waits(action, waits, mode):
    with mode():
        values = torch.ones(3)
        with counting_host_work() as work:
            action(values)
    assert work.waits == waits


def test_reading_a_kernels_sum_is_a_wait():
    optimizer = zobench.MeZO([torch.ones(3, requires_grad=True)])
    with counting_host_work() as work:
        (total,) = optimizer.weights.space.sweep({}, [optimizer.weights.square()])
        float(total)
    assert (work.operations, work.waits) == (2, 1)


def test_the_roofline_takes_whichever_bound_is_slower():
    weights, layer_weights = roofline.weight_counts("opt-1.3b")
    assert weights == 1_315_758_080 and layer_weights == 24 * 12 * 2048**2
    half = SimpleNamespace(bytes_per_weight=4)
    assert roofline.pass_seconds(weights, [Pass(22, 64, half)]) == pytest.approx(1.57e-3, rel=0.01)
    assert roofline.pass_seconds(weights, [Pass(72, 16, half)]) == pytest.approx(2.83e-3, rel=0.01)
    assert roofline.forward_seconds(10**9, 1, "float16") == pytest.approx(0.597e-3, rel=0.01)
    assert roofline.forward_seconds(10**9, 1000, "float32") == pytest.approx(29.9e-3, rel=0.01)

"""The precision of matrix products is ours to set, whatever the environment has chosen."""

import types

import pytest
import torch

from tests.models import cases
from zobench.errors import UsageError
from zobench.kernels.matmul import set_matmul, true_float32

STOCK_LINEAR = torch.nn.functional.linear


def ten_bits(values):
    return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def emulate_tf32(monkeypatch, is_on=lambda: torch.backends.cuda.matmul.allow_tf32):
    def linear(inputs, weight, bias=None):
        if is_on():
            inputs, weight = ten_bits(inputs), ten_bits(weight)
        return STOCK_LINEAR(inputs, weight, bias)

    monkeypatch.setattr(torch.nn.functional, "linear", linear)


@pytest.fixture(autouse=True)
def float32_afterwards():
    yield
    set_matmul("float32")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_tf32_is_used_only_when_asked_for_and_never_costs_a_shortcut(saved, monkeypatch):
    emulate_tf32(monkeypatch)
    scoring, examples = cases.masked()
    losses = {}
    for matmul in ("float32", "tf32"):
        torch.set_float32_matmul_precision("high")  # as TORCH_ALLOW_TF32_CUBLAS_OVERRIDE=1 does
        torch.backends.cuda.enable_cudnn_sdp(True)
        scorer = cases.loaded(saved("masked"), "masked", matmul=matmul).scorer(scoring)
        losses[matmul] = scorer.evaluate(scorer.encode(examples), 8).loss
        assert scorer.forward.dropped == {}
        assert torch.backends.cuda.matmul.allow_tf32 == (matmul == "tf32")
        assert torch.backends.cudnn.allow_tf32 == (matmul == "tf32")
        assert not torch.backends.cuda.cudnn_sdp_enabled()
    assert 1e-6 < abs(losses["tf32"] / losses["float32"] - 1) < 1e-2


def test_a_precision_that_the_device_does_not_give_is_reported(saved, monkeypatch):
    emulate_tf32(monkeypatch, lambda: True)
    with pytest.raises(UsageError, match="NVIDIA_TF32_OVERRIDE"):
        cases.loaded(saved("masked"), "masked")
    monkeypatch.setattr("zobench.kernels.matmul.measured_matmul", lambda _: "float32")
    with pytest.warns(RuntimeWarning, match="no effect on this cpu device"):
        cases.loaded(saved("masked"), "masked", matmul="tf32")


def test_a_check_puts_back_what_torchs_newer_interface_set():
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    with true_float32():
        assert not torch.backends.cuda.matmul.allow_tf32
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_a_switch_that_a_submodule_has_replaced_is_passed_over(monkeypatch):
    class WithoutSwitch:
        __slots__ = ()

    backends = types.SimpleNamespace(cuda=torch.backends.cuda, mkldnn=torch.backends.mkldnn)
    backends.cudnn = types.SimpleNamespace(
        conv=torch.backends.cudnn.conv, rnn=WithoutSwitch(), allow_tf32=True
    )
    with monkeypatch.context() as patch:
        patch.setattr(torch, "backends", backends)
        with true_float32():
            assert backends.cuda.matmul.fp32_precision == "ieee"

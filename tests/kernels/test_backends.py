"""No slow back end is chosen in silence."""

import contextlib
import sys
import sysconfig
import warnings

import pytest
import torch

import zobench
from zobench.kernels import backends
from zobench.kernels.backends import backend_for
from zobench.kernels.cpu import backend as cpu_backend
from zobench.kernels.expr import gaussian
from zobench.kernels.matmul import set_matmul, true_float32
from zobench.kernels.selfcheck import disagreement
from zobench.kernels.space import Space

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    monkeypatch.setattr(backends, "checked_triton", backends.checked_triton.__wrapped__)


@pytest.fixture
def first_launch(monkeypatch, tmp_path):
    """In place of the check, what Triton does before its first launch: build a C module."""
    build = pytest.importorskip("triton.runtime.build")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    source = "#include <Python.h>\n"
    monkeypatch.setattr(
        backends, "disagreement", lambda *_: build.compile_module_from_src(source, "launcher")
    )


def refusal():
    with pytest.raises(zobench.ZobenchError, match="ZOBENCH_BACKEND=plain") as caught:
        backend_for(CUDA, torch.float16)
    return str(caught.value)


def test_stops_without_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    for name in [name for name in sys.modules if name.startswith("zobench.kernels.cuda.")]:
        monkeypatch.setitem(sys.modules, name, None)
    assert "pip install 'triton" in refusal()


def test_stops_without_a_compiler(first_launch, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "install gcc" in refusal()
    monkeypatch.setenv("CC", "icc")
    assert "CC is 'icc'" in refusal()


def test_stops_without_pythons_headers(first_launch, monkeypatch, tmp_path):
    monkeypatch.setattr(sysconfig, "get_paths", lambda *_, **__: {"include": str(tmp_path)})
    assert f"python3.{sys.version_info.minor}-dev" in refusal()


def test_stops_when_the_check_fails(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(backends, "disagreement", lambda *_: "weights off by 1")
    assert "weights off by 1" in refusal() and "ZOBENCH_BACKEND=precise" in refusal()


def test_a_full_gpu_is_not_blamed_on_triton(monkeypatch):
    def check(*_):
        raise torch.OutOfMemoryError

    pytest.importorskip("triton")
    monkeypatch.setattr(backends, "disagreement", check)
    with pytest.raises(torch.OutOfMemoryError):
        backend_for(CUDA, torch.float16)


def test_the_slower_of_the_callers_and_the_environments_choice_holds(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(backends, "disagreement", lambda *_: None)
    assert backend_for(CUDA, torch.float16).name == "triton"
    assert backend_for(CPU, torch.float32, "precise").name == "cpu"
    monkeypatch.setenv("ZOBENCH_BACKEND", "precise")
    assert backend_for(CUDA, torch.float16).name == "triton-precise"
    assert backend_for(CUDA, torch.float16, "plain").name == "plain"
    monkeypatch.setenv("ZOBENCH_BACKEND", "plain")
    assert backend_for(CUDA, torch.float16, "precise").name == "plain"
    monkeypatch.setenv("ZOBENCH_BACKEND", "plane")
    with pytest.raises(zobench.UsageError, match="Did you mean 'plain'"):
        backend_for(CPU, torch.float32)


@pytest.mark.parametrize(
    ("device", "dtype"),
    [(CUDA, torch.float64), (torch.device("mps"), torch.float32), (CPU, torch.float16)],
)
def test_the_plain_path_warns_unless_it_was_asked_for(device, dtype, monkeypatch):
    monkeypatch.setattr(cpu_backend, "supports", lambda dtype: False)
    with pytest.warns(RuntimeWarning, match="many times slower"):
        assert backend_for(device, dtype).name == "plain"
    monkeypatch.setenv("ZOBENCH_BACKEND", "plain")
    with warnings.catch_warnings(action="error"):
        assert backend_for(device, dtype).name == "plain"


def test_copying_a_large_strided_tensor_warns():
    tensor = torch.zeros(1024, 1024).T
    space = Space.of([tensor], backend_for)
    with pytest.warns(RuntimeWarning, match="not contiguous"):
        space.sweep({space.wrap([tensor]): gaussian(1)})


class TF32(torch.overrides.TorchFunctionMode):
    """Products whose float32 inputs keep ten bits, as cuBLAS makes them while TF32 is on."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("matmul", "__matmul__") and torch.backends.cuda.matmul.allow_tf32:
            args = [((t.view(torch.int32) + 0x1000) & -0x2000).view(torch.float32) for t in args]
        return function(*args, **kwargs or {})


@contextlib.contextmanager
def tf32():
    with true_float32(), TF32():  # the first puts the settings back afterwards
        set_matmul("tf32")
        yield


@pytest.mark.parametrize("coarse_products", [tf32, lambda: torch.autocast("cpu")])
def test_the_check_holds_when_products_are_made_coarse(coarse_products):
    thirds = torch.full((1, 1), 1 / 3)
    with coarse_products():
        assert abs(float(thirds @ thirds) - 1 / 9) > 1e-5
        assert disagreement(cpu_backend.CpuBackend(), CPU, torch.float32) is None


def test_the_innermost_reason_is_shown_and_a_fitting_triton_is_not_blamed(monkeypatch):
    def check(*_):
        raise RuntimeError("def kernel(): " + "source " * 99) from TypeError("no such argument")

    triton = pytest.importorskip("triton")
    monkeypatch.setattr(backends, "disagreement", check)
    monkeypatch.setattr(backends, "missing_requirements", list)
    pinned = "zobench.kernels.backends._triton_for_torch"
    monkeypatch.setattr(pinned, lambda: f"triton=={triton.__version__}")
    assert "TypeError: no such argument" in refusal() and "pip install" not in refusal()
    monkeypatch.setattr(pinned, lambda: "triton==0.1")
    assert "pip install 'triton==0.1'" in refusal()

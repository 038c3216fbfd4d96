"""Run by test_triton.py in a process of its own, since Triton reads TRITON_INTERPRET on import."""

import pytest
import torch

import zobench
from tests.kernels.test_expr import *  # noqa: F403
from zobench.estimators import stateful
from zobench.kernels.backends import checked_triton
from zobench.kernels.cuda.backend import TritonBackend
from zobench.kernels.expr import gaussian
from zobench.kernels.noise import normal
from zobench.kernels.space import Space
from zobench.registry import BUILT_IN


@pytest.fixture
def backend():
    """Takes the place of the fixture of the imported tests."""
    return TritonBackend()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_passes_its_own_check(dtype):
    assert checked_triton(torch.device("cpu"), dtype).name == "triton"


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_method_trains_as_on_the_cpu(name, monkeypatch):
    ends = []
    for backend in ("cpu", "triton"):
        if backend == "triton":
            monkeypatch.setattr(stateful, "backend_for", lambda *_: TritonBackend())
        params = [
            torch.nn.Parameter(torch.linspace(-1, 1, 45).view(shape)) for shape in ((5, 9), (45,))
        ]
        few = {"queries": 2, "rank": 2, "interval": 2}
        known = getattr(zobench, BUILT_IN[name][1]).options
        optimizer = zobench.create(
            name, params, lr=1e-3, eps=0.1, **{k: few[k] for k in few if k in known}
        )
        for _ in range(3):
            optimizer.step(lambda params=params: sum(p.double().square().sum() for p in params))
        assert optimizer.backend == backend
        ends.append(torch.cat([p.detach().flatten() for p in params]))
    assert torch.allclose(*ends, atol=1e-5)


@pytest.mark.parametrize("far", [2**31, 2**35])
def test_offsets_have_64_bits(far):
    """A work item far into a huge tensor, with the base address moved back to meet it."""
    tensor = torch.zeros(300)
    space = Space.of([tensor], lambda *_: TritonBackend())
    vector = space.wrap([tensor])
    space.slabs[0].work[0, 2:4] += far
    vector.parts[0].addresses[0] -= 4 * far
    space.sweep({vector: gaussian(5)})
    assert torch.allclose(tensor, normal(5, 0, far, far + 300), atol=1e-5)

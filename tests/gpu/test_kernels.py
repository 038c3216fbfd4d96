"""These need a CUDA device, and skip without one."""

import pytest
import torch

import zobench
from tests.support import IN_THE_WEIGHTS
from zobench.registry import BUILT_IN

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("name", IN_THE_WEIGHTS)
def test_trains_as_on_the_cpu(name):
    moved = []
    for device in ("cpu", "cuda"):
        start = torch.linspace(-1, 1, 300 * 257, device=device).view(300, 257)
        weights = torch.nn.Parameter(start.clone())
        optimizer = zobench.create(name, [weights], lr=1e-2, eps=0.1)
        for _ in range(4):
            optimizer.step(lambda weights=weights: weights.double().square().sum() / 1000)
        moved.append((weights.detach() - start).cpu())
    assert optimizer.backend == "triton"
    # QR factors may differ in sign between devices, which changes the direction but not its law.
    if name not in ("subzero", "zo-muon"):
        assert (moved[0] - moved[1]).norm() < 0.02 * moved[0].norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", list(BUILT_IN)[:8])
def test_a_step_waits_for_nothing_but_its_losses(name, dtype):
    weights = torch.nn.Parameter(torch.ones(64, 64, device="cuda", dtype=dtype))
    optimizer = zobench.create(name, [weights])
    for _ in range(5):  # drift is read at steps 0, 1, 2, 4, 8 and so on
        optimizer.step(lambda: 1.0)
    torch.cuda.set_sync_debug_mode("error")
    try:
        assert [optimizer.step(lambda: 1.0) for _ in range(2)] == [1.0, 1.0]
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("choice", ["auto", "precise"])
def test_the_noise_is_within_its_bound(choice):
    from zobench.kernels.backends import backend_for
    from zobench.kernels.expr import gaussian
    from zobench.kernels.noise import normal
    from zobench.kernels.space import Space

    tensor = torch.zeros(1 << 26, device="cuda")
    space = Space.of([tensor], lambda device, dtype: backend_for(device, dtype, choice))
    space.sweep({space.wrap([tensor]): gaussian(5)})
    # The bound of docs/reference/performance.md, and the plain path's own rounding.
    assert (tensor - normal(5, 0, 0, len(tensor), "cuda")).abs().max() < 7e-6 + 2e-6


def test_a_tensor_of_more_than_two_billion_weights():
    from zobench.kernels.backends import backend_for
    from zobench.kernels.expr import gaussian
    from zobench.kernels.noise import normal
    from zobench.kernels.space import Space

    size = 2**31 + 1000
    if torch.cuda.mem_get_info()[0] < 3 * size:
        pytest.skip("needs 6 GiB of free GPU memory")
    tensor = torch.zeros(size, device="cuda", dtype=torch.float16)
    space = Space.of([tensor], backend_for)
    space.sweep({space.wrap([tensor]): gaussian(5)})
    assert torch.allclose(tensor[-500:].float().cpu(), normal(5, 0, size - 500, size), atol=5e-3)

"""What each function of an expression means, on every back end. interpreted.py adds Triton."""

import math

import pytest
import torch

from zobench.kernels.cpu.backend import CpuBackend
from zobench.kernels.expr import gaussian, minimum, rademacher, stochastically_rounded
from zobench.kernels.plain import PlainBackend
from zobench.kernels.space import Space

pytestmark = pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning")
SPECIAL = [0.0, 1.0, -1.0, 2.0, -3.0, 0.3, -0.7, 11.5, math.inf, -math.inf, math.nan]


@pytest.fixture(params=[PlainBackend, CpuBackend])
def backend(request):
    return request.param()


def evaluate(backend, formula, *inputs, dtype=torch.float32):
    """The formula's results in float32, in a pass over weights of ``dtype``."""
    space = Space.of([inputs[0].to(dtype)], lambda *_: backend)
    values = formula(*[space.wrap([tensor.contiguous()]) for tensor in inputs])
    stores = {space.full(precision="full"): value for value in values}
    space.sweep(stores)
    return [vector.held[0] for vector in stores]


def test_functions_mean_what_they_do_in_torch(backend):
    def formula(x, y):
        powers = [x**exponent for exponent in (0, 1, 2, 3, 4, 5, -1, -2, 0.25)]
        roots = [abs(x) ** 0.5, abs(x) ** -0.5]
        clamped = [x.clamp(-0.5, 1.5), x.clamp(min=0.1), x.clamp(max=0.1), x.clamp(2.0, 1.0)]
        return [x**y, 0.9**x, x.exp(), *powers, *roots, *clamped]

    x, y = torch.cartesian_prod(torch.tensor(SPECIAL), torch.tensor(SPECIAL)).T
    for found, wanted in zip(evaluate(backend, formula, x, y), formula(x, y), strict=True):
        torch.testing.assert_close(found, wanted, rtol=1e-5, atol=0, equal_nan=True)


def test_minimum(backend):
    x, y = torch.randn(2, 300, generator=torch.Generator().manual_seed(0))
    both, number = evaluate(backend, lambda x, y: [minimum(x, y), minimum(0.5, y)], x, y)
    assert torch.equal(both, torch.minimum(x, y)) and torch.equal(number, y.clamp(max=0.5))


def test_rademacher_noise_is_fair_and_unrelated_to_other_noise(backend):
    size = 1 << 14
    signs, other, z = evaluate(
        backend, lambda _: [rademacher(7), rademacher(8), gaussian(7)], torch.zeros(size)
    )
    assert set(signs.tolist()) == {-1.0, 1.0}
    for partner in (1, other, z, z.square() - 1, *[signs.roll(lag) for lag in (1, 32, 128)]):
        assert abs((signs * partner).mean()) < 5 / math.sqrt(size)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_stochastic_rounding_picks_a_neighbour_without_bias(backend, dtype):
    draws = 2048
    # Below, at and above a power of two, and among float16's subnormals.
    below = torch.tensor([2 - torch.finfo(dtype).eps, 2, -2, 0.02, 3 * 2**-24, -(2**-24)]).to(dtype)
    above = torch.nextafter(below, torch.tensor(math.inf, dtype=dtype)).float()[:, None]
    below = below.float()[:, None]
    shares = torch.tensor([0.875, 0.125, 0.25, 0.5, 0.0625, 0.75])[:, None]
    values = (below + shares * (above - below)).expand(-1, draws)
    (found,) = evaluate(backend, lambda x: [stochastically_rounded(x, 3)], values, dtype=dtype)
    assert ((found == below) | (found == above)).all()
    ups = (found == above).float().mean(1, keepdim=True)
    assert ((ups - shares).abs() < 4 * (shares * (1 - shares) / draws).sqrt()).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_stochastic_rounding_keeps_what_the_dtype_holds(backend, dtype):
    values = torch.tensor([*SPECIAL, 2**-24, 1e-30, torch.finfo(dtype).max]).to(dtype).float()
    values = values.repeat(50)
    (found,) = evaluate(backend, lambda x: [stochastically_rounded(x, 3)], values, dtype=dtype)
    torch.testing.assert_close(found, values, rtol=0, atol=0, equal_nan=True)

"""What probes leave behind in half precision, and the three roundings."""

import math

import pytest
import torch

import zobench
from baselines.textbook import TEXTBOOK
from tests.estimators.test_conformance import EXPECTED, kernel_noise, problem
from zobench.estimators.base import memory_bytes


def weights(dtype, shapes=((96, 128), (128,))):
    generator = torch.Generator().manual_seed(0)
    return [
        torch.nn.Parameter((0.02 * torch.randn(s, generator=generator)).to(dtype)) for s in shapes
    ]


def flat(params):
    return torch.cat([p.detach().double().flatten() for p in params])


def drift_of(optimizer, params, steps):
    start = flat(params)
    for _ in range(steps):
        optimizer.step(lambda: 1.0)
    return float((flat(params) - start).norm() / start.norm())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_exact_probes_leave_no_trace_even_when_the_closure_fails(dtype):
    params = weights(dtype)
    optimizer, start = zobench.MeZO(params, lr=0.0, rounding="exact"), flat(params)
    drift_of(optimizer, params, 10)
    with pytest.raises(zobench.StepError):
        optimizer.step(iter([1.0, math.nan]).__next__)
    assert torch.equal(flat(params), start)
    assert memory_bytes(optimizer) == sum(p.nbytes for p in params)


def test_exact_updates_are_unbiased_however_small():
    params, wide = weights(torch.bfloat16, [(400_000,)]), weights(torch.float64, [(400_000,)])
    starts = flat(params), flat(wide)
    for each in (params, wide):
        zobench.MeZO(each, lr=1e-6, rounding="exact").step(iter([1e-3, -1e-3]).__next__)
    moved, intended = flat(params) - starts[0], flat(wide) - starts[1]
    assert float(moved @ intended / intended.square().sum()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", ["mezo-svrg", "zo-muon"])
def test_exact_rounding_follows_the_textbook(name):
    options = {"lr": 1e-3, "eps": 1e-2, "seed": 7} | EXPECTED[name][0]
    (ours, our_loss), (theirs, their_loss) = problem(), problem()
    optimizer = zobench.create(name, ours, rounding="exact", **options)
    textbook = TEXTBOOK[name](theirs, noise=kernel_noise, **options)
    for _ in range(5):
        optimizer.step(our_loss), textbook.step(their_loss)
    torch.testing.assert_close(flat(ours), flat(theirs), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("name", "options"), [("fzoo", {}), ("zo-muon", {"vector_lr": 0.0})])
def test_released_rounding_drifts_as_a_trainer_that_undoes_each_probe(name, options):
    options = {"lr": 0.0, "eps": 1e-4, "queries": 3} | options
    ours, theirs, earlier = (weights(torch.float16) for _ in range(3))
    drift = drift_of(zobench.create(name, ours, rounding="released", **options), ours, 60)
    assert drift < 1.5 * drift_of(TEXTBOOK[name](theirs, **options), theirs, 60)
    first_version = zobench.create(name, earlier, rounding="released", **options)
    first_version.algorithm_version = 1
    assert drift_of(first_version, earlier, 60) > 3 * drift

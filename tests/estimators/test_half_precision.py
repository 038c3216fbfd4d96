"""What probes leave behind in half precision, and the three roundings."""

import math
import warnings

import pytest
import torch

import zobench
from baselines.textbook import TEXTBOOK
from tests.estimators.test_conformance import EXPECTED, kernel_noise, problem
from zobench.estimators.base import memory_bytes

pytestmark = pytest.mark.filterwarnings("ignore:.*drift")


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


@pytest.mark.parametrize(
    ("name", "dtype", "rounding", "shapes"),
    [
        ("mezo", torch.bfloat16, "fused", [(96, 128), (128,)]),
        ("mezo", torch.float16, "released", [(600, 400), (128,), ()]),  # more than is sampled
        ("lozo", torch.bfloat16, "fused", [(600, 400), (128,)]),
    ],
)
def test_the_measured_drift_is_what_a_rate_of_zero_shows(name, dtype, rounding, shapes):
    params, training = weights(dtype, shapes), weights(dtype, shapes)
    drift = drift_of(zobench.create(name, params, lr=0.0, rounding=rounding), params, 100)
    optimizer = zobench.create(name, training, lr=1e-5, rounding=rounding)
    for _ in range(100):
        optimizer.step(iter([1e-3, -1e-3]).__next__)
    assert optimizer.probe_drift == pytest.approx(drift, rel=0.15)


def test_drift_is_warned_of_once_and_only_where_it_arises():
    for dtype, rounding, count in [
        (torch.bfloat16, "fused", 1),
        (torch.bfloat16, "exact", 0),
        (torch.float32, "fused", 0),
    ]:
        params = weights(dtype)
        optimizer = zobench.MeZO(params, lr=0.0, rounding=rounding)
        with warnings.catch_warnings(record=True, action="always") as caught:
            drift_of(optimizer, params, 40)
        assert ["bfloat16" in str(w.message) for w in caught] == [True] * count
    assert math.isnan(optimizer.probe_drift)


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

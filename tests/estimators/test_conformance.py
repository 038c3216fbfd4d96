"""What every built-in method gets by being registered."""

import math

import pytest
import torch

import zobench
from baselines.textbook import TEXTBOOK
from tests.support import IN_THE_WEIGHTS
from zobench.estimators.base import state_bytes
from zobench.kernels.noise import noise_key, normal
from zobench.registry import BUILT_IN

SHAPES = [(9, 37), (37,), (4, 3, 5), (2, 130), ()]
THIN = [(1, 9), (7, 1), (8, 2), (5, 6)]
SIZE = sum(map(math.prod, SHAPES))
DENSE, ROWS, COLUMNS = 38, 9 + 4 + 2, 37 + 15 + 130

CONE = {"theta": 1.2, "beta": 0.9, "warmup_steps": 8}
LOW_RANK = {"rank": 3, "interval": 4}
# name: (options, closure calls in steps 0 and 1, float64 values of state)
EXPECTED = {
    "conmezo": (CONE, (2, 2), SIZE),
    "mezo": ({}, (2, 2), 0),
    "mezo-momentum": ({"beta": 0.8}, (2, 2), SIZE),
    "hizoo": ({"alpha": 1e-3}, (3, 3), SIZE),
    "lozo": (LOW_RANK, (2, 2), 3 * COLUMNS),
    "lozo-m": ({**LOW_RANK, "beta": 0.8}, (2, 2), 3 * (ROWS + COLUMNS) + DENSE),
    "mezo-svrg": ({"anchor_lr": 2e-3, "interval": 3}, (2, 4), SIZE),
    "zo-adamm": ({"betas": (0.8, 0.95), "amsgrad": False}, (2, 2), 2 * SIZE),
    "fzoo": ({"queries": 3}, (4, 4), 0),
    "subzero": (LOW_RANK, (2, 2), 3 * (ROWS + COLUMNS)),
    "zo-muon": ({**LOW_RANK, "queries": 3, "vector_lr": 1e-4}, (4, 4), 3 * ROWS),
    "sparse-mezo": ({"sparsity": 0.6}, (2, 2), (SIZE - DENSE) / 8 + 3),
    "sign-mezo": ({}, (2, 2), 0),
    "mezo-multi": ({"queries": 3}, (6, 6), 0),
    "es": ({"population": 3}, (3, 3), 0),
    "loren": ({"queries": 3, "direction_rate": 1e4}, (3, 3), SIZE + COLUMNS),
    "r-adazo": ({"betas": (0.8, 0.95)}, (2, 2), 2 * SIZE),
    "agzo": ({"rank": 2}, (3, 3), 0),
    "mezo-block": ({}, (2, 2), 0),
    "cone-adamm": ({**CONE, "beta2": 0.95}, (2, 2), 2 * SIZE),
    "cone-lozo": ({**CONE, **LOW_RANK}, (2, 2), 3 * (ROWS + COLUMNS) + DENSE),
}
VARIANTS = [
    ("conmezo", {"norm": "recurrence"}),
    ("conmezo", {"start": "zero"}),
    ("conmezo", {"theta": 0.0}),
    ("conmezo", {"warmup_steps": 0}),
    ("mezo-svrg", {"variant": "released", "weight_decay": 0.0}),
    ("zo-adamm", {"amsgrad": True}),
]


def problem():
    generator = torch.Generator().manual_seed(3)
    params = [
        torch.nn.Parameter(torch.randn(shape, generator=generator, dtype=torch.float64))
        for shape in SHAPES
    ]
    scales = torch.rand(SIZE, generator=generator, dtype=torch.float64)

    def loss(shift=0.0):
        flat = torch.cat([p.flatten() for p in params])
        return (scales * (flat - shift).square()).mean() + flat.sin().sum() / 50

    return params, loss


def kernel_noise(step, stream, index, shape):
    return normal(noise_key(7, step, stream), index, 0, math.prod(shape)).view(shape)


@pytest.mark.parametrize("name", BUILT_IN)
def test_passes_the_checks_that_plugins_get(name):
    assert [finding for finding in zobench.check(name) if finding.problem] == []


@pytest.mark.parametrize(("name", "changes"), [*((name, {}) for name in IN_THE_WEIGHTS), *VARIANTS])
def test_follows_the_textbook_equations(name, changes):
    settings = {"lr": 1e-3, "eps": 1e-2, "weight_decay": 0.1, "seed": 7}
    settings |= EXPECTED[name][0] | changes
    travelled = []
    for build in (
        lambda params: zobench.create(name, params, **settings),
        lambda params: TEXTBOOK[name](params, noise=kernel_noise, **settings),
    ):
        params, loss = problem()
        start = torch.cat([p.detach().flatten() for p in params])
        optimizer = build(params)
        with torch.no_grad():
            for step in range(11):
                optimizer.step(lambda: loss(step / 10), anchor=lambda: loss(0.5))  # noqa: B023
        travelled.append(torch.cat([p.detach().flatten() for p in params]) - start)
    ours, textbook = travelled
    assert textbook.norm() > 1e-3
    # The noise is float32, and the two sides compute it with different polynomials.
    assert (ours - textbook).norm() < 2e-5 * textbook.norm()


@pytest.mark.parametrize("name", IN_THE_WEIGHTS)
def test_forward_count_and_state_size(name):
    options, calls, values = EXPECTED[name]
    params, loss = problem()
    optimizer = zobench.create(name, params, **options)
    for expected in calls:
        seen = []
        optimizer.step(lambda seen=seen: seen.append(1) or loss())
        assert len(seen) == expected
    assert state_bytes(optimizer.state_dict()) == 8 * values


# LOREN needs its noise's column sums, and so room for one tensor at a time.
@pytest.mark.parametrize("name", [n for n in IN_THE_WEIGHTS if n != "loren"])
def test_allocates_nothing_of_full_size_beyond_its_state(name):
    weights = torch.nn.Parameter(torch.ones(1024, 1024))
    optimizer = zobench.create(name, [weights], **EXPECTED[name][0])
    optimizer.step(lambda: 1.0)
    held = sum(t.nbytes for buffer in optimizer._buffers.values() for t in buffer.vector.held)
    assert held - state_bytes(optimizer.state_dict()) < 0.02 * weights.nbytes
    with torch.profiler.profile(profile_memory=True) as profile:
        for _ in range(4):
            optimizer.step(lambda: float(weights[0, 0]))
    assert max(event.cpu_memory_usage for event in profile.events()) < 0.02 * weights.nbytes


@pytest.mark.parametrize("name", ["subzero", "zo-muon"])
def test_thin_matrices_follow_the_textbook(name):
    settings = {"lr": 1e-3, "eps": 1e-2, "weight_decay": 0.1, "seed": 7} | EXPECTED[name][0]
    ours, theirs = (
        [torch.ones(shape, dtype=torch.float64, requires_grad=True) for shape in THIN]
        for _ in range(2)
    )
    for params, optimizer in (
        (ours, zobench.create(name, ours, **settings)),
        (theirs, TEXTBOOK[name](theirs, noise=kernel_noise, **settings)),
    ):
        for _ in range(5):
            optimizer.step(lambda params=params: sum(p.sin().mean() for p in params))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-7)

"""The check of the slopes, against noise of a known size and against autograd."""

import copy
import math
import warnings

import numpy as np
import pytest
import torch

import zobench
from zobench.estimators.core.slope_noise import slope_noise


@pytest.mark.parametrize("share", [0.001, 0.1, 0.5, 0.9])
def test_the_share_is_that_of_planted_noise(share):
    found, eps = [], 1e-3
    for seed in range(40):
        random = np.random.default_rng(seed)
        slopes, deviation = random.normal(size=24), eps * math.sqrt(2 * share / (1 - share))

        def loss(number, distance, random=random, slopes=slopes, deviation=deviation):
            return 1 + slopes[number] * distance + 50 * distance**2 + deviation * random.normal()

        found.append(slope_noise(loss, eps).share)
    assert np.median(found) == pytest.approx(share, rel=0.6, abs=0.005)


def network(dtype=torch.float32, dropout=0.0):
    """A frozen base in ``dtype``, behind a float32 layer that is trained."""
    torch.manual_seed(0)
    first, x = torch.nn.Linear(8, 32), torch.randn(4, 8)
    layers = [torch.nn.Linear(32, 32), torch.nn.Tanh(), torch.nn.Dropout(dropout)]
    base = torch.nn.Sequential(*layers).to(dtype).requires_grad_(False)
    return first, lambda: base(first(x).to(dtype)).float().square().mean()


def first_step(first, closure, **options):
    optimizer = zobench.MeZO(first.parameters(), **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        optimizer.step(closure)
    return optimizer, " ".join(str(each.message) for each in caught)


def test_a_coarse_base_is_noticed_and_the_advised_eps_gives_true_slopes():
    first, closure = network(torch.bfloat16)
    optimizer, said = first_step(first, closure, eps=1e-4, rounding="fused")
    assert optimizer.slope_noise > 0.25 and optimizer.state_dict()["estimator"]["scalars"]
    eps = float(said.split(" would do")[0].rpartition("=")[2])
    first, exact = network()
    true = torch.cat([g.flatten() for g in torch.autograd.grad(exact(), [*first.parameters()])])
    first, closure = network(torch.bfloat16)
    optimizer = zobench.MeZO(first.parameters(), eps=eps, lr=0.0, rounding="fused")
    slopes = []
    optimizer.advance = lambda closure, _: slopes.append(
        optimizer.slope(closure, optimizer.noise())
    )
    for _ in range(100):
        optimizer.step(closure)
    assert np.std(slopes) == pytest.approx(float(true.norm()), rel=0.3)


def true_slopes_of(first, closure, **options):
    optimizer, slopes = zobench.MeZO(first.parameters(), lr=0.0, **options), []
    optimizer.advance = lambda closure, _: slopes.append(
        optimizer.slope(closure, optimizer.noise())
    )
    for _ in range(40):
        optimizer.step(closure)
    return np.array(slopes[1:])


@pytest.mark.parametrize("coarse", ["base", "autocast"])
def test_slopes_that_would_be_noise_are_computed_in_float32(coarse):
    first, closure = network(torch.bfloat16 if coarse == "base" else torch.float32)
    closure = torch.autocast("cpu")(closure) if coarse == "autocast" else closure
    with warnings.catch_warnings(action="error"):
        found = true_slopes_of(first, closure, eps=1e-4)
    expected = true_slopes_of(*network(), eps=1e-4)
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected)


def test_the_probes_of_a_step_see_one_dropout_and_the_next_step_another():
    (first, closure), seen = network(dropout=0.5), []
    optimizer = zobench.MeZO(first.parameters())
    for _ in range(2):
        optimizer.step(lambda: seen.append(float(torch.rand(()))) or closure())
    assert seen[0] == seen[1] != seen[2] == seen[3]
    assert optimizer.check_slopes(closure) < 0.01


def test_a_sound_closure_is_called_twice_and_passes_when_asked():
    (first, closure), calls = network(), []
    optimizer, said = first_step(first, lambda: calls.append(1) or closure())
    assert len(calls) == 2 and not said and math.isnan(optimizer.slope_noise)
    assert optimizer.check_slopes(closure) < 0.01


def test_the_check_changes_no_bit_and_draws_from_no_global_generator(monkeypatch):
    ends = []
    for checks in (True, False):
        monkeypatch.setattr(zobench.MeZO, "checks_slopes", checks)
        first, closure = network(dropout=0.5)
        first_step(first, closure, lr=1e-3)
        ends.append((copy.deepcopy(first.weight), torch.get_rng_state()))
    assert all(map(torch.equal, *ends))


def test_runs_store_the_figure_and_tables_warn(run, tmp_path):
    assert run(out="sound").slope_noise.max() < 0.05
    assert "noise" not in zobench.table(tmp_path / "sound", only="summary")
    with pytest.raises(zobench.UsageError, match="eps=1e-07 would do"):
        run(out="refused", eps=1e-9)
    assert run(out="refused", eps=1e-7).slope_noise.max() <= 0.25
    assert run(out="noisy", eps=1e-9, rounding="released").slope_noise.min() > 0.25
    assert "of each slope is noise" in zobench.table(tmp_path / "noisy", only="summary")

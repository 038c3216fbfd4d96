"""A probe for each example, against writing each into the weights for its example alone."""

from collections import defaultdict

import pytest
import scipy.stats
import torch
from torch import nn

import zobench
from baselines.textbook import TEXTBOOK
from tests.support import PER_EXAMPLE
from zobench.estimators.core.example_probes import Layer
from zobench.kernels.noise import noise_key, normal


def problem(dtype=torch.float64):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, 9), nn.Tanh(), nn.Linear(9, 7), nn.Tanh(), nn.Linear(7, 2))
    inputs, targets = torch.randn(6, 3, 5).to(dtype), torch.randn(6, 3, 2)
    return model.to(dtype), lambda: (model(inputs) - targets).square().mean((1, 2))


def flat(model):
    return torch.cat([p.detach().double().flatten() for p in model.parameters()])


@pytest.fixture
def drawn(monkeypatch):
    """Each layer's noise, in the order of its draws."""
    noise, found = Layer.noise, defaultdict(list)

    def noted(layer, *shape):
        values = noise(layer, *shape)
        found[int(layer.name)].append(values.clone())
        return values

    monkeypatch.setattr(Layer, "noise", noted)
    return found


def test_no_noise_is_handed_out_twice_and_all_is_standard_normal(drawn):
    model, losses = problem()
    optimizer = zobench.EGGROLL(model.parameters(), lr=0.0, rank=4)
    for _ in range(20):
        optimizer.step(losses)
    values = torch.cat([each.flatten() for layer in drawn.values() for each in layer])
    assert len(values.unique()) == len(values) == 20 * 6 * 4 * 39
    assert scipy.stats.kstest(values, "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in PER_EXAMPLE),
        ("eggroll", {"rank": 3, "members": 2}),
        ("wizo", {"ridge": 0.02, "depth": 0.0}),
    ],
)
def test_follows_the_textbook_equations(name, options, drawn):
    def layer_noise(step, draw, index, shape):
        if draw == 0:
            return normal(noise_key(7, step), index, 0, shape.numel()).view(shape)
        return drawn[index].pop(0).view(shape)

    settings = {"lr": 1e-4 if name == "grzo" else 1e-2, "eps": 1e-2, "weight_decay": 0.1, "seed": 7}
    (ours, our_loss), (theirs, their_loss) = problem(), problem()
    start = flat(ours)
    optimizer = zobench.create(name, ours.parameters(), **settings | options)
    textbook = TEXTBOOK[name](
        theirs.parameters(), model=theirs, noise=layer_noise, **settings | options
    )
    for _ in range(5):
        optimizer.step(our_loss), textbook.step(their_loss)
    assert (flat(ours) - flat(theirs)).norm() < 2e-5 * (flat(theirs) - start).norm()
    assert optimizer.diagnostics() == {"linear_layers": 3} and not optimizer.replayable


@pytest.mark.parametrize("name", PER_EXAMPLE)
def test_no_probe_writes_the_weights(name):
    model, losses = problem(torch.bfloat16)
    start, seen = flat(model), []
    optimizer = zobench.create(name, model.parameters(), lr=0.0)
    optimizer.checks_slopes = False  # that check has probes of its own
    for _ in range(3):
        optimizer.step(lambda: seen.append(torch.equal(flat(model), start)) or losses())
    assert len(seen) >= 6 and all(seen) and torch.equal(flat(model), start)


def test_a_tied_matrix_is_left_alone_and_a_scheduler_and_groups_set_the_rates():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 9))
    model[3].weight, ids = model[0].weight, torch.randint(9, (5, 3))
    before = [layer.weight.detach().clone() for layer in model]
    groups = [
        {"params": [model[1].weight], "lr": 0.0},
        {"params": [model[0].weight, model[2].weight]},
    ]
    zobench.EGGROLL(groups, lr=1e-2).step(lambda: model(ids).square().mean((1, 2)))
    moved = [not torch.equal(layer.weight, old) for layer, old in zip(model, before, strict=True)]
    assert moved == [False, False, True, False]


def test_a_compiled_model_is_probed_like_the_eager_one():
    found = []
    for wrap in (lambda model: model, lambda model: torch.compile(model, backend="eager")):
        model, _ = problem()
        inputs, called = torch.randn(6, 5, dtype=torch.float64), wrap(model)
        zobench.EGGROLL(model.parameters(), lr=1e-2).step(lambda: called(inputs).square().mean(1))  # noqa: B023
        found.append(flat(model))
    assert torch.equal(*found)


@pytest.mark.parametrize(
    ("closure", "advice"),
    [
        (lambda losses: losses().mean(), "reduction"),
        (lambda losses: losses()[:4], "a row for each example"),
        (lambda losses: torch.ones(6), "linear layers"),
    ],
)
@pytest.mark.parametrize("name", PER_EXAMPLE)
def test_a_closure_that_cannot_serve_is_refused_and_changes_nothing(name, closure, advice):
    model, losses = problem()
    start = flat(model)
    with pytest.raises(zobench.UsageError, match=advice):
        zobench.create(name, model.parameters()).step(lambda: closure(losses))
    assert torch.equal(flat(model), start)

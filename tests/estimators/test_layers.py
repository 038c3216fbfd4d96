"""Names, layers and sign noise, as a method sees them."""

import pytest
import torch

import zobench
from zobench.estimators.core.binding import layer_of


def model():
    layers = [torch.nn.Linear(40, 40, dtype=torch.float64) for _ in range(3)]
    return torch.nn.ModuleDict({"blocks": torch.nn.Sequential(*layers)})


@pytest.mark.parametrize(
    ("name", "layer"),
    [
        ("model.layers.12.mlp.experts.3.up.weight", "model.layers.12"),
        ("0.weight", "0"),
        ("gpt2.fc1.weight", "gpt2.fc1"),
        ("x", "x"),
    ],
)
def test_a_layer_ends_at_the_first_number(name, layer):
    assert layer_of(name) == layer


def test_a_method_can_probe_one_layer_with_signs():
    class ByLayer(zobench.ZOEstimator):
        def advance(self, closure, anchor):
            self.loss_at(closure, self.rademacher() * self.only(self.layers[1], self.names[0]))

    net, seen = model(), {}
    torch.nn.utils.vector_to_parameters(torch.zeros(4920).double(), net.parameters())
    ByLayer(net.named_parameters()).step(
        lambda: seen.update({name: p.clone() for name, p in net.named_parameters()}) or 0.0
    )
    probed = {name for name, value in seen.items() if value.any()}
    assert probed == {"blocks.0.weight", "blocks.1.weight", "blocks.1.bias"}
    assert seen["blocks.1.weight"].abs().eq(1).all() and abs(seen["blocks.1.weight"].mean()) < 0.1


def test_an_unknown_layer_is_refused_with_a_suggestion():
    with pytest.raises(zobench.UsageError, match=r"Did you mean 'blocks\.1'"):
        zobench.MeZO(model().named_parameters()).only("block.1")


def test_a_method_may_keep_its_own_names_and_layers():
    optimizer = zobench.MeZO(model().parameters())
    optimizer.names = optimizer.layers = 3
    assert optimizer.layers == 3

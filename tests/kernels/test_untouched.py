"""A pass skips the tensors that it would not change, and gives the bits of one that visits all."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zobench
from zobench.kernels import space
from zobench.kernels.cpu.backend import CpuBackend

SHAPES = {f"layers.{n}.{kind}": s for n in range(3) for kind, s in (("w", (9, 5)), ("b", (5,)))}
DIRECTIONS = {
    "product": lambda o, mask: o.noise() * mask,
    "choice": lambda o, mask: zobench.where(mask, o.rademacher(), 0.0),
    "complement": lambda o, mask: (1 - mask) * o.noise() / 3,
    "sum": lambda o, mask: o.noise() * mask + o.noise(1),
}


def trained(direction, masks, dtype=torch.float32, momentum=False, **options):
    class Masked(zobench.ZOEstimator):
        def advance(self, closure, anchor):
            z = DIRECTIONS[direction](self, self.by_tensor(masks[self.steps]))
            g, m = self.slope(closure, z) * z, self.buffer("m")
            store = {m: 0.5 * m + g} if momentum else {}
            self.scalars["size"] = self.descend(g, store, [g.square()])[0]

    generator = torch.Generator().manual_seed(0)
    named = {
        n: torch.randn(s, generator=generator).to(dtype).requires_grad_() for n, s in SHAPES.items()
    }
    optimizer = Masked(named.items(), lr=0.01, eps=0.1, **options)
    for _ in masks:
        optimizer.step(lambda: sum(p.float().sin().sum() for p in named.values()))
    return [*named.values(), *optimizer.buffer("m").held], optimizer.scalars["size"]


@pytest.mark.filterwarnings("ignore:.*drift")
@given(
    direction=st.sampled_from(list(DIRECTIONS)),
    masks=st.lists(
        st.lists(st.sampled_from([0, 0, 1, 0.5]), min_size=6, max_size=6), min_size=2, max_size=2
    ),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
    more=st.sampled_from([{}, {"momentum": True}, {"weight_decay": 0.1}, {"rounding": "released"}]),
)
def test_skipping_changes_no_bit(direction, masks, dtype, more):
    found, size = trained(direction, masks, dtype, **more)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(space, "touched_slots", lambda call: None)
        expected, expected_size = trained(direction, masks, dtype, **more)
    assert all(map(torch.equal, found, expected)) and size == expected_size


@pytest.mark.parametrize(
    ("direction", "layers"), [("product", 1), ("choice", 1), ("complement", 2), ("sum", 3)]
)
def test_only_the_changed_layers_are_visited(direction, layers, monkeypatch):
    visited, run = [], CpuBackend.run
    monkeypatch.setattr(
        CpuBackend, "run", lambda s, call: visited.append(call.slab.size) or run(s, call)
    )
    trained(direction, [[0, 0, 1, 1, 0, 0]])
    assert sum(visited) == 3 * 50 * layers

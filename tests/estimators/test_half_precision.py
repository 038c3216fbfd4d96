"""What probes leave behind in half precision, and the roundings."""

import copy
import math

import pytest
import torch

import zobench
from baselines.textbook import TEXTBOOK
from tests.estimators.test_conformance import EXPECTED, kernel_noise, problem
from tests.support import IN_THE_WEIGHTS
from zobench.estimators.base import memory_bytes
from zobench.registry import BUILT_IN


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


HALF = [torch.float16, torch.bfloat16]
FEW = {"population": 3, "queries": 2}


def created(name, model, lr, **options):
    own = getattr(zobench, BUILT_IN[name][1]).options
    options |= {key: FEW[key] for key in FEW if key in own}
    options |= {key: lr for key in own if key.endswith("_lr")}
    optimizer = zobench.create(name, model.named_parameters(), lr=lr, **options)
    optimizer.checks_slopes = False
    return optimizer


def layer_and_losses(dtype, optimizer_gets_losses=False):
    """The losses are computed in float32, so that two dtypes with equal weights see equal ones."""
    torch.manual_seed(0)
    model, x = torch.nn.Linear(96, 128).bfloat16().half().to(dtype), torch.randn(4, 96)

    def losses():
        outputs = model(x.to(dtype)).float().square().mean(1)
        return outputs if optimizer_gets_losses else outputs.mean()

    return model, losses


@pytest.mark.parametrize("dtype", HALF)
@pytest.mark.parametrize("name", BUILT_IN)
def test_by_default_a_rate_of_zero_leaves_every_bit(name, dtype):
    model, losses = layer_and_losses(dtype, name not in IN_THE_WEIGHTS)
    optimizer, start = created(name, model, 0.0), flat(model.parameters())
    for _ in range(200):
        optimizer.step(losses)
    assert torch.equal(flat(model.parameters()), start)


@pytest.mark.parametrize("dtype", HALF)
@pytest.mark.parametrize("name", BUILT_IN)
def test_by_default_updates_far_below_the_spacing_arrive_on_average(name, dtype):
    def moved(dtype, lr):
        model, losses = layer_and_losses(dtype, per_example := name not in IN_THE_WEIGHTS)
        optimizer, start = created(name, model, lr), flat(model.parameters())
        given = torch.Generator().manual_seed(1)

        def closure():  # the same numbers in each dtype, from a real pass
            return 0 * losses() + torch.rand((4,) if per_example else (), generator=given)

        optimizer.step(closure)
        return flat(model.parameters()) - start

    spacing = 0.04 * torch.finfo(dtype).eps
    lr = 1e-3 * 0.1 * spacing / float(moved(torch.float32, 1e-3).std())
    intended = moved(torch.float32, 1e-3) * lr / 1e-3
    assert float(moved(dtype, lr) @ intended / intended.square().sum()) == pytest.approx(1, abs=0.2)


class Tied(torch.nn.Module):
    """Its table is larger than the window, so it comes in blocks of rows."""

    def __init__(self):
        super().__init__()
        self.table = torch.nn.Embedding(1300, 24)
        self.layers = torch.nn.Sequential(*(torch.nn.Linear(24, 24) for _ in range(3)))

    def forward(self, ids):
        hidden = self.layers(self.table(ids)) @ self.layers[0].weight.T
        return torch.nn.functional.linear(hidden, self.table.weight).float().logsumexp(1).mean()


@pytest.mark.parametrize("name", IN_THE_WEIGHTS)
def test_a_probe_that_is_never_written_gives_the_bits_of_one_that_is(name):
    torch.manual_seed(0)
    first, ids, ends = Tied().bfloat16(), torch.tensor([0, 511, 512, 1299]), []
    for is_written, model in ((True, copy.deepcopy(first)), (False, first)):
        optimizer, memory = created(name, model, 1e-4, eps=0.02), model.table.weight.detach()
        optimizer.knows_model, optimizer.most_copied, untouched = not is_written, 0, []
        for _ in range(3):
            before = memory.clone()
            optimizer.step(
                lambda m=model, now=memory, then=before, seen=untouched: (
                    seen.append(torch.equal(now, then)) or m(ids)
                )
            )
        assert all(untouched) or is_written
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends)
    assert optimizer.probe_bytes < sum(p.nbytes for p in first.parameters()) / 2

"""Kernels follow raw addresses. Whatever is done to the tensors, a step is right or refused."""

import copy
import gc
import math
import warnings
import weakref

import numpy as np
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from torch.nn import Parameter
from torch.testing._internal.two_tensor import TwoTensor

import zobench
from baselines.textbook import TEXTBOOK
from tests.estimators.test_conformance import EXPECTED, kernel_noise
from tests.support import IN_THE_WEIGHTS
from zobench.kernels import space

SHAPES = [(6, 5), (5,), (3, 4)]


def parameters(dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return [Parameter(torch.randn(shape, generator=generator).to(dtype)) for shape in SHAPES]


def squares(params):
    return lambda: sum((p.double() - 0.3).square().mean() for p in params)


def flat(params):
    return torch.cat([p.detach().double().flatten() for p in params])


def rebind(tensor):
    tensor.data = tensor.data.clone()


def transpose_in_memory(tensor):
    tensor.data = tensor.data.t().contiguous().t()


def move_into_larger_buffer(tensor):
    tensor.data = torch.cat([torch.zeros(3), tensor.data.flatten()])[3:].view(tensor.shape)


def free_and_refill(tensor):
    storage, values = tensor.untyped_storage(), tensor.detach().clone()
    if storage.resizable() and storage.nbytes() == tensor.nbytes:
        storage.resize_(0)
        storage.resize_(values.nbytes)
        tensor.data.copy_(values)


def replace_state(optimizer, change):
    for state in optimizer.state.values():
        state.update({name: change(tensor) for name, tensor in state.items()})


MOVES = [rebind, transpose_in_memory, move_into_larger_buffer, free_and_refill]
moves, tensors = st.sampled_from(MOVES), st.integers(0, len(SHAPES) - 1)


class Meddling(RuleBasedStateMachine):
    """Only our optimizer's tensors are meddled with. The textbook's must end up the same."""

    @initialize(name=st.sampled_from(["conmezo", "lozo-m", "mezo-svrg", "zo-adamm", "hizoo"]))
    def start(self, name):
        self.name = name
        self.options = {"lr": 1e-3, "eps": 1e-2, "weight_decay": 0.1, "seed": 7} | EXPECTED[name][0]
        self.params, self.reference = parameters(), parameters()
        self.ours = zobench.create(name, self.params, **self.options)
        self.textbook = TEXTBOOK[name](self.reference, noise=kernel_noise, **self.options)
        self.step()

    def step(self, meddle=lambda: None, at_call=0):
        calls = iter(range(100))

        def closure():
            if next(calls) == at_call:
                meddle()
            return squares(self.params)()

        self.ours.step(closure)
        self.textbook.step(squares(self.reference))

    def state_tensors(self):
        return [tensor for state in self.ours.state.values() for tensor in state.values()]

    def when(self, at_call, meddle):
        if at_call is None:
            meddle()
        self.step(meddle, at_call)

    @rule(move=moves, index=tensors, at_call=st.sampled_from([None, 0, 1]))
    def move_a_parameter(self, move, index, at_call):
        self.when(at_call, lambda: move(self.params[index]))

    @rule(move=moves)
    def move_the_state(self, move):
        self.when(None, lambda: [move(tensor) for tensor in self.state_tensors()])

    @rule()
    def replace_the_state(self):
        self.when(None, lambda: replace_state(self.ours, torch.clone))

    @rule(index=tensors)
    def replace_a_parameter_by_another_of_the_same_values(self, index):
        torch.utils.swap_tensors(self.params[index], Parameter(self.params[index].data.clone()))

    @rule(index=tensors)
    def edit_a_parameter(self, index):
        for params in (self.params, self.reference):
            params[index].data.mul_(0.9)

    @rule(mode=st.sampled_from([torch.inference_mode, torch.enable_grad]))
    def step_in_another_mode(self, mode):
        with mode():
            self.ours.step(squares(self.params))
        self.textbook.step(squares(self.reference))

    @rule(index=tensors)
    def freeze_only_during_the_closure(self, index):
        self.step(lambda: self.params[index].requires_grad_(False))
        self.params[index].requires_grad_(True)

    @rule()
    def resume_from_the_state_dict(self):
        state = copy.deepcopy(self.ours.state_dict())
        self.ours = zobench.create(self.name, self.params)
        self.ours.load_state_dict(state)

    @rule(index=tensors)
    def cast_during_the_closure(self, index):
        parameter = self.params[index]

        def closure():
            parameter.data = parameter.data.float()
            return 1.0

        with pytest.raises(zobench.ClosureError, match=f"parameter {index} changed"):
            self.ours.step(closure)
        parameter.data = parameter.data.double()

    @invariant()
    def follows_the_textbook(self):
        torch.testing.assert_close(flat(self.params), flat(self.reference), rtol=0, atol=5e-6)


TestMeddling = Meddling.TestCase
TestMeddling.settings = settings(max_examples=25, stateful_step_count=8)
TestMeddling.pytestmark = [pytest.mark.filterwarnings("ignore:The closure writes")]


def freed(tmp_path):
    parameter = Parameter(torch.ones(4, 4))
    parameter.untyped_storage().resize_(0)
    return parameter


def shrunk(tmp_path):
    parameter = Parameter(torch.ones(4, 4))
    parameter.untyped_storage().resize_(8)
    return parameter


def read_only(tmp_path):
    np.save(tmp_path / "weights.npy", np.ones(8, np.float32))
    with warnings.catch_warnings(action="ignore"):
        return Parameter(torch.from_numpy(np.load(tmp_path / "weights.npy", mmap_mode="r")))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (freed, "no memory behind it"),
        (shrunk, "no memory behind it"),
        (read_only, "read-only"),
        (lambda _: Parameter(TwoTensor(torch.ones(3), torch.ones(3))), "is a TwoTensor"),
        (lambda _: Parameter(torch.ones(3, device="meta")), "meta device"),
        (lambda _: Parameter(torch.eye(3).to_sparse()), "sparse"),
        (lambda _: Parameter(torch.ones(3).expand(4, 3)), "share memory"),
        (lambda _: torch.nn.UninitializedParameter(), "not initialised"),
    ],
)
def test_a_parameter_without_plain_memory_is_refused_before_any_write(make, cause, tmp_path):
    good = Parameter(torch.ones(5))
    optimizer = zobench.MeZO([("good", good)])
    with pytest.raises(zobench.UsageError, match=f"Parameter bad .*{cause}"):
        optimizer.add_param_group({"params": [("bad", make(tmp_path))]})
        optimizer.step(good.sum)
    assert good.eq(1).all() and good._version == 0


def test_parameters_may_interleave_or_be_tied_but_not_overlap():
    def train(*views):
        matrix = torch.ones(4, 6, dtype=torch.float64)
        zobench.MeZO([Parameter(view(matrix)) for view in views], lr=0.1).step(matrix.sum)
        return matrix

    assert train(lambda m: m[:, :3], lambda m: m[:, 3:]).ne(1).all()
    assert torch.equal(train(lambda m: m, lambda m: m.T), train(lambda m: m))
    for other in (lambda m: m[1:], lambda m: m[:2], lambda m: m[:, 2]):
        with pytest.raises(zobench.UsageError, match="share part of their memory"):
            train(lambda m: m, other)


def test_memory_freed_in_the_closure_stops_the_step_and_spares_the_others():
    params = parameters()
    optimizer, before = zobench.ConMeZO(params), flat(params[1:])
    with pytest.raises(zobench.ClosureError, match="parameter 0 changed during the step"):
        optimizer.step(lambda: params[0].untyped_storage().resize_(0).nbytes())
    torch.testing.assert_close(flat(params[1:]), before, rtol=0, atol=1e-12)
    with pytest.raises(zobench.UsageError, match="no memory behind it"):
        optimizer.step(lambda: 1.0)


@pytest.mark.parametrize(
    "meddle",
    [
        lambda opt: opt.state.clear(),
        lambda opt: replace_state(opt, torch.zeros_like),
        lambda opt: rebind(next(iter(opt.state.values()))["momentum"]),
    ],
)
def test_state_changed_in_the_closure_stops_the_step_with_the_probe_undone(meddle):
    params = parameters()
    optimizer = zobench.ConMeZO(params, lr=1e-3)
    optimizer.step(squares(params))
    before = flat(params)
    with pytest.raises(zobench.ClosureError, match="state changed during the step"):
        optimizer.step(lambda: meddle(optimizer) or 1.0)
    torch.testing.assert_close(flat(params), before, rtol=0, atol=1e-12)
    optimizer.step(squares(params))


def entry_of(params, entries):
    return dict(entries)[params[0]]


WAYS_TO_AN_ENTRY = {
    "index": lambda opt, params: opt.state[params[0]],
    "get": lambda opt, params: opt.state.get(params[0]),
    "setdefault": lambda opt, params: opt.state.setdefault(params[0], {}),
    "values": lambda opt, params: next(iter(opt.state.values())),
    "items": lambda opt, params: entry_of(params, opt.state.items()),
    "dict": lambda opt, params: entry_of(params, opt.state),
    "unpacking": lambda opt, params: entry_of(params, {**opt.state}),
    "union": lambda opt, params: entry_of(params, {} | opt.state),
    "copy": lambda opt, params: entry_of(params, copy.copy(opt.state)),
    "vars": lambda opt, params: entry_of(params, vars(opt)["state"]),
    "a copy of the optimizer": lambda opt, params: entry_of(params, copy.copy(opt).state),
    "buffer": lambda opt, params: {"momentum": opt.buffer("momentum").tensors[0]},
    "a hook": lambda opt, params: (
        opt.register_state_dict_post_hook(lambda _, packed: None) and opt.state_dict()["state"][0]
    ),
}


@pytest.mark.parametrize("in_closure", [False, True])
@pytest.mark.parametrize("way", WAYS_TO_AN_ENTRY)
def test_state_is_followed_however_it_was_reached(way, in_closure):
    params, taken = parameters(), []
    optimizer = zobench.MeZOMomentum(params, lr=1e-3, beta=1 - 1e-9)

    def take():
        taken.append(WAYS_TO_AN_ENTRY[way](optimizer, params)["momentum"])

    optimizer.step(squares(params))
    optimizer.step(lambda: (in_closure and take()) or squares(params)())
    if not in_closure:
        take()
    optimizer.step(squares(params))
    taken[0].data = torch.full_like(params[0], 7.0)
    before = params[0].detach().clone()
    optimizer.step(squares(params))
    torch.testing.assert_close(before - params[0], torch.full_like(before, 7e-3))


def test_one_optimizer_takes_over_the_state_of_another():
    params = parameters()
    first, second = (zobench.MeZOMomentum(params, lr=1e-3, seed=seed) for seed in (1, 2))
    for optimizer in (first, second):
        optimizer.step(squares(params))
    momentum, before = first.state_dict()["state"][0]["momentum"].clone(), flat(params[:1])
    second.state, second.hyper["beta"] = first.state, 1 - 1e-9
    second.step(squares(params))
    torch.testing.assert_close(before - flat(params[:1]), 1e-3 * momentum.flatten())


@pytest.mark.parametrize("name", ["conmezo", "hizoo", "lozo-m"])
def test_state_whose_memory_was_freed_through_a_state_dict_is_refused(name, monkeypatch):
    # As on a GPU, where the memory is torch's own and can be freed.
    monkeypatch.setattr(space, "_allocate", lambda size, dtype, _: torch.empty(size, dtype=dtype))
    params = parameters()
    optimizer = zobench.create(name, params, lr=1e-3)
    optimizer.step(squares(params))
    saved = optimizer.state_dict()["state"][0]
    next(iter(saved.values())).untyped_storage().resize_(0)
    with pytest.raises(zobench.UsageError, match="no memory behind it"):
        optimizer.step(squares(params))


def test_a_resized_parameter_needs_its_state_deleted():
    params = parameters()
    optimizer = zobench.ZOAdaMM(params, lr=1e-3)
    optimizer.step(squares(params))
    params[0].data = torch.ones(8, 5, dtype=torch.float64)
    before = flat(params)
    for _ in range(2):
        with pytest.raises(zobench.UsageError, match=r"\(6, 5\), where \(8, 5\) is needed"):
            optimizer.step(squares(params))
    assert torch.equal(flat(params), before)
    del optimizer.state[params[0]]
    optimizer.step(squares(params))
    assert params[0].ne(1).all()


def test_a_parameter_that_shrinks_in_place_is_not_written_past_its_end():
    parameter = Parameter(torch.ones(10, dtype=torch.float64))
    optimizer, memory = zobench.MeZO([parameter], lr=0.1), parameter.detach()
    parameter.data = parameter.data[:4]
    optimizer.step(parameter.sum)
    assert memory[:4].ne(1).all() and memory[4:].eq(1).all()


@pytest.mark.parametrize("name", ["lozo", "subzero", "mezo-svrg"])
def test_deleted_state_is_made_again(name):
    params = parameters()
    optimizer = zobench.create(name, params, lr=1e-3)
    optimizer.step(squares(params))
    optimizer.state.clear()
    before, losses = params[0].detach().clone(), []
    optimizer.step(lambda: losses.append(squares(params)()) or losses[-1])
    # Neither a basis of zeros, nor a probe around a snapshot of zeros.
    assert (params[0] - before).abs().max() > 1e-7 and max(losses) - min(losses) < 0.1


@pytest.mark.parametrize(
    "scale", [lambda opt, m: m.mul_(50), lambda opt, m: replace_state(opt, lambda t: t * 50)]
)
def test_the_cone_keeps_its_angle_when_the_momentum_is_edited(scale):
    weights = Parameter(torch.zeros(10_000, dtype=torch.float64))
    optimizer, probes = zobench.ConMeZO([weights], lr=0.0, eps=1.0), []
    optimizer.step(weights.sum)
    scale(optimizer, optimizer.state[weights]["momentum"])
    optimizer.step(lambda: probes.append(weights.norm().item()) or 0.0)
    assert probes[0] == pytest.approx(100, rel=0.05)


def test_autocast_sees_each_probe_and_the_update():
    torch.manual_seed(0)
    model, x = torch.nn.Linear(8, 1), torch.randn(32, 8)
    twin = copy.deepcopy(model)

    def loss(of):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            return of(x).float().square().mean()

    inside, outside = (zobench.MeZO(m.parameters(), lr=1e-2, eps=1e-2) for m in (model, twin))
    for _ in range(5):
        inside.step(lambda: loss(model))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        loss(twin)
        for _ in range(5):
            outside.step(lambda: loss(twin))
        assert loss(twin) == loss(model)
    assert torch.equal(model.weight, twin.weight)


def test_weights_made_in_inference_mode_train(monkeypatch):
    monkeypatch.setenv("ZOBENCH_BACKEND", "plain")
    with torch.inference_mode():
        params = parameters()
    ordinary = parameters()
    for each in (params, ordinary):
        zobench.MeZO(each, lr=1e-2).step(squares(each))
    assert torch.equal(flat(params), flat(ordinary))


def test_a_closure_that_writes_the_weights_or_ignores_them_is_warned_of():
    embedding = torch.nn.Embedding(4, 3, max_norm=0.1)
    with pytest.warns(RuntimeWarning, match="closure writes"):
        zobench.MeZO(embedding.parameters()).step(lambda: embedding(torch.arange(4)).sum())
    model = torch.nn.Linear(3, 1)
    optimizer = zobench.MeZO(model.parameters())
    model.load_state_dict(copy.deepcopy(model.state_dict()), assign=True)
    with pytest.warns(RuntimeWarning, match="does not use the optimizer's parameters"):
        for _ in range(20):
            optimizer.step(lambda: model(torch.ones(3)).sum())


def test_a_step_cannot_be_nested():
    params = parameters()
    optimizer, before = zobench.MeZO(params), flat(params)
    with pytest.raises(zobench.ClosureError, match="called during a step"):
        optimizer.step(lambda: optimizer.step(squares(params)))
    torch.testing.assert_close(flat(params), before, rtol=0, atol=1e-12)


SCHEDULERS = {
    "by a function": lambda opt: torch.optim.lr_scheduler.LambdaLR(opt, lambda step: 0.25),
    "by a factor": lambda opt: torch.optim.lr_scheduler.ConstantLR(opt, 0.25),
    "by hand": lambda opt: opt.hyper.update(lr=opt.hyper["lr"] / 4),
}


@pytest.mark.parametrize("schedule", SCHEDULERS)
@pytest.mark.parametrize(("name", "rate"), [("mezo-svrg", "anchor_lr"), ("zo-muon", "vector_lr")])
def test_a_schedule_scales_the_second_rate_also_after_resuming(name, rate, schedule):
    scheduled, plain = parameters(), parameters()
    first = zobench.create(name, scheduled, lr=4e-3, **{rate: 8e-3})
    SCHEDULERS[schedule](first)
    resumed = zobench.create(name, scheduled)
    resumed.load_state_dict(first.state_dict())
    resumed.step(squares(scheduled))
    zobench.create(name, plain, lr=1e-3, **{rate: 2e-3}).step(squares(plain))
    assert torch.equal(flat(scheduled), flat(plain))


def test_a_second_rate_that_is_set_by_hand_is_taken_as_it_is():
    optimizer = zobench.MeZOSVRG(parameters(), lr=1e-3, anchor_lr=1e-2)
    optimizer.hyper.update(lr=1e-4, anchor_lr=1e-3)
    assert math.isclose(*optimizer.values_of("anchor_lr"), 1e-3)


@pytest.mark.parametrize("rounding", ["fused", "exact"])
@pytest.mark.parametrize("name", IN_THE_WEIGHTS)
def test_an_optimizer_and_its_state_go_at_once_when_it_is_deleted(name, rounding):
    params = parameters()
    for _ in range(2):  # the first compiles, and a compiler's frames may be in cycles
        optimizer = zobench.create(name, params, lr=1e-3, rounding=rounding)
        gc.disable()
        try:
            for _ in range(2):
                optimizer.step(squares(params))
            state = [tensor for entry in optimizer.state.values() for tensor in entry.values()]
            held = list(map(weakref.ref, [optimizer, *state]))
            del optimizer, state
            alive = [each() is not None for each in held]
        finally:
            gc.enable()
    assert not any(alive)

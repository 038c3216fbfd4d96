"""Optimizers as papers' repositories write them, taken as they are."""

import collections
import logging
import random
import re
import threading
import types
from pathlib import Path

import numpy as np
import pytest
import torch

import zobench
from tests.support import assert_same_outcome
from zobench import registry
from zobench.cli import main
from zobench.tensor_files import read_tree, write_tree
from zobench.training.trainer import Trainer

TUTORIAL = Path(__file__).parents[1] / "docs/guides/your-own-method.md"
RESEARCH_CODE = """
import numpy as np, torch, zobench

class Trainerlike:
    def perturb(self, scale):
        torch.manual_seed(self.draw)
        for p in self.tensors():
            p.data = p.data + scale * torch.randn_like(p)

    def walk(self, closure, rate, radius):
        self.draw, saved = np.random.randint(10**9), [p.data for p in self.tensors()]
        self.perturb(radius)
        ahead = closure()
        self.perturb(-2 * radius)
        slope = ((ahead - closure()) / (2 * radius)).item()
        for p, data in zip(self.tensors(), saved):
            p.data = data
        self.perturb(-rate * self.smoothed(slope))

class Torchlike(Trainerlike, torch.optim.Optimizer):
    def __init__(self, params, lr=1e-3, radius=1e-3, mix=(0.2, 0.8)):
        assert isinstance(mix, tuple)
        super().__init__(params, {"lr": lr})
        self.radius, self.mix, self.last = radius, mix, 0.0

    def tensors(self):
        return self.param_groups[0]["params"]

    def smoothed(self, slope):
        self.last = self.mix[0] * self.last + self.mix[1] * slope
        return self.last

    def step(self, closure):
        self.walk(closure, self.param_groups[0]["lr"], self.radius)

class Estimatorlike(Trainerlike, zobench.ZOEstimator):
    def tensors(self):
        return self.weights.tensors

    def smoothed(self, slope):
        return slope

    def advance(self, closure, anchor):
        self.walk(closure, self.hyper["lr"], self.hyper["eps"])
"""


@pytest.fixture(params=["Torchlike", "Estimatorlike"])
def port(request, tmp_path):
    (tmp_path / "paper.py").write_text(RESEARCH_CODE)
    return f"{tmp_path}/paper.py:{request.param}"


def test_a_port_trains_and_is_seeded_counted_and_noted(port, run, tmp_path):
    np.random.seed(1)
    frame = run("quadratic", methods=port, tasks="released", limit=60, seeds=[0, 1])
    assert np.random.random() == np.random.RandomState(1).random()
    ends = frame[frame.step == 60]
    assert set(ends.forwards) == {120} and ends.dev_loss.nunique() == 2
    assert (ends.dev_loss < 0.97 * frame.dev_loss[0]).all() and ends.train_loss.notna().all()
    again = run("quadratic", out="again", methods=port, tasks="released", limit=60, seeds=[0, 1])
    assert_same_outcome(frame, again)
    table = zobench.table([tmp_path / "out"], only="all")
    assert "not use the shared kernels" in table and "never moved" not in table
    assert main(["check", port]) == 0


def test_a_port_resumes_and_exports(port, run, tmp_path, monkeypatch):
    whole = run(methods=port, out="whole")
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "expected_cost", lambda self: (1 // (self.costs.steps != 4), 0.0))
        assert set(run(methods=port, checkpoint_seconds=0).status) == {"failed"}
    assert list((tmp_path / "out" / "checkpoints").iterdir())
    assert_same_outcome(run(methods=port), whole)
    assert whole.dev_loss.nunique() == 3
    assert (zobench.export(tmp_path / "out", tmp_path / "model") / "config.json").exists()


def test_the_tutorials_port_is_tuned_in_its_own_arguments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", TUTORIAL.read_text(), re.S)
    Path("paper.py").write_text(next(block for block in blocks if "class RandomSearch" in block))
    Path("layers.py").write_text(next(block for block in blocks if "class ByLayer" in block))
    Path("inputs.py").write_text(short := next(block for block in blocks if "AlongInputs" in block))
    assert main(["check", "paper.py:RandomSearch"]) == main(["check", "layers.py:ByLayer"]) == 0
    assert main(["check", "inputs.py:AlongInputs"]) == 0 and short.count("\n") < 25
    keys = {"methods": "paper.py:RandomSearch", "tasks": "released", "limit": 20}
    tuned = zobench.tune("quadratic", out="tuning", trials=3, executor="inline", **keys)
    assert len({info.hyperparameters["radius"] for info in tuned.runs}) >= 3
    assert {tuple(info.hyperparameters) for info in tuned.runs} == {("radius",)}
    with pytest.raises(zobench.UsageError, match="Did you mean 'radius'"):
        zobench.run(
            "quadratic", out="x", set={"random-search.radios": 1}, executor="inline", **keys
        )


def test_a_method_gets_the_models_names(run, plugin):
    body = "def advance(self, closure, anchor):\n    z = self.noise() * self.only('{}')"
    body += "\n    self.descend(self.slope(closure, z) * z)"
    frame = run(methods=plugin(body.format("roberta.encoder.layer.1")), limit=2)
    assert set(frame.status) == {"done"} and frame.dev_loss.nunique() == 3


def test_weights_that_never_move_are_flagged(run, tmp_path):
    frame = run(methods="mezo,conmezo", set={"mezo.lr": 0.0, "conmezo.lr": 1e-7})
    assert frame.groupby("method").never_moved.all().to_dict() == {"mezo": True, "conmezo": False}
    assert "never moved, so this is the zero-shot result: mezo" in zobench.table(
        [tmp_path / "out"], only="all"
    )


class Helper:
    count = 0


Pair = collections.namedtuple("Pair", "first second")


class Hoarder(torch.optim.Optimizer):
    """Keeps state in every way that comes to mind, and moves by all of it."""

    def __init__(self, params):
        super().__init__(params, {})
        self.params, self.log = self.param_groups[0]["params"], logging.getLogger("paper")
        self.inner = torch.optim.SGD(self.params, lr=0.1, momentum=0.5)
        self.generators = [torch.Generator(), random.Random(0), np.random.RandomState(0)]
        self.flat, self.recent = torch.zeros(6), collections.deque(maxlen=2)
        self.view, self.squash = self.flat[:3], lambda x: x / (1 + abs(x))
        self.by_id, self.data = collections.defaultdict(float), [p.data for p in self.params]

    def step(self, closure):
        if not hasattr(self, "late"):
            self.late = types.SimpleNamespace(rng=np.random.default_rng(0), helper=Helper())
            self.pair, self.array = Pair(0.0, np.float32(1)), np.zeros(2)
        (p,), (ours, python, numpy) = self.params, self.generators
        self.recent.append(closure().item())
        self.late.helper.count += 1
        self.flat += torch.rand(6, generator=ours)
        self.array += python.random() + numpy.rand() + self.late.rng.random()
        self.by_id[id(p)] += sum(self.recent) + self.late.helper.count
        self.pair = Pair(self.pair.second, self.pair.first + 1)
        self.state[p]["sum"] = self.state[p].get("sum", 0) + self.view.half()
        p.grad = self.state[p]["sum"].float() * self.squash(self.by_id[id(p)])
        self.inner.step()
        self.data[0].add_(float(self.array[0] * self.pair.first) / 100)


@pytest.mark.filterwarnings("error")
def test_any_attribute_survives_a_checkpoint(tmp_path):
    def build(values):
        weights = torch.nn.Parameter(values.clone())
        return weights, registry.of_class(Hoarder).build({"x": weights}, 0, {})

    weights, optimizer = build(torch.ones(3))
    for _ in range(3):
        optimizer.step(weights.sum)
    write_tree(tmp_path / "state", optimizer.state_dict())
    copied, resumed = build(weights.detach())
    resumed.load_state_dict(read_tree(tmp_path / "state"))
    for _ in range(3):
        optimizer.step(weights.sum), resumed.step(copied.sum)
    assert torch.equal(copied, weights) and weights.isfinite().all()
    optimizer.optimizer.lock = threading.Lock()
    with pytest.warns(RuntimeWarning, match=r"Hoarder\.lock is a lock, which cannot be saved"):
        optimizer.state_dict()


def test_a_step_that_ignores_its_closure_ends_the_run(run, tmp_path):
    source = "import torch\nclass Idle(torch.optim.SGD):\n    def step(self, closure): pass"
    (tmp_path / "idle.py").write_text(source)
    frame = run(
        "quadratic", tasks="released", methods=f"{tmp_path}/idle.py:Idle", budget="forwards"
    )
    assert "never calls its closure" in frame.error[0]

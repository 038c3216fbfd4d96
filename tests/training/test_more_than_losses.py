"""Methods that read each linear layer's input, or a loss for each example."""

import copy
import json
import re
from pathlib import Path

import pytest
import torch

import zobench
from baselines.textbook import TEXTBOOK
from tests.estimators.test_conformance import kernel_noise
from tests.integrations.test_zo_trainer import make, trained
from tests.support import SMALL, assert_same_outcome
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.training.problem import build_problem

PAGE = (Path(__file__).parents[2] / "docs/guides/your-own-method.md").read_text(encoding="utf-8")
(MEDIAN,) = [b for b in re.findall(r"```python\n(.*?)```", PAGE, re.S) if "MedianSlope" in b]


@pytest.fixture
def median(tmp_path):
    (tmp_path / "median.py").write_text(MEDIAN)
    return f"{tmp_path / 'median.py'}:MedianSlope"


@pytest.mark.parametrize("rank", [1, 2])
def test_agzo_follows_the_textbook_on_a_network(rank):
    torch.manual_seed(0)
    layers = [
        torch.nn.Embedding(9, 6),
        torch.nn.Linear(6, 5),
        torch.nn.Tanh(),
        torch.nn.Linear(5, 3),
    ]
    ours, ids = torch.nn.Sequential(*layers).double(), torch.randint(9, (4, 3))
    theirs, settings = copy.deepcopy(ours), {"lr": 0.01, "eps": 0.01, "seed": 7, "rank": rank}
    textbook = TEXTBOOK["agzo"](
        [*theirs.parameters()], noise=kernel_noise, model=theirs, **settings
    )
    for model, optimizer in (
        (ours, zobench.AGZO(ours.parameters(), **settings)),
        (theirs, textbook),
    ):
        for _ in range(5):
            optimizer.step(lambda model=model: model(ids).square().mean())
    torch.testing.assert_close([*ours.parameters()], [*theirs.parameters()], rtol=0, atol=1e-6)


def test_every_layer_is_given_every_token_in_the_harness(run, plugin):
    body = """def advance(self, closure, anchor):
    self.scalars["rows"] = len({sum(each) for each in self.layer_inputs(closure, len).values()})
    super().advance(closure, anchor)
def diagnostics(self): return {"kinds": self.scalars.get("rows", 0)}"""
    frame = run(methods=plugin(body), micro_batch_size=8, limit=1)
    assert json.loads(frame.diagnostics.iloc[-1]) == {"kinds": 1} and frame.forwards.iloc[-1] == 3


def test_a_method_that_cannot_be_replayed_keeps_its_weights(run, tmp_path, interrupt):
    whole = run(methods="agzo", out="whole")
    assert not whole.replayable.any()
    interrupt(at=4)
    with pytest.raises(KeyboardInterrupt):
        run(methods="agzo")
    assert_same_outcome(whole, run(methods="agzo"))
    assert zobench.export(tmp_path / "out", tmp_path / "model").is_dir()
    assert_same_outcome(run(methods="agzo", limit=8), run(methods="agzo", limit=8, out="long"))
    (weights,) = (tmp_path / "whole" / "weights").iterdir()
    weights.unlink()
    with pytest.raises(zobench.UsageError, match="cannot be replayed"):
        zobench.export(tmp_path / "whole", tmp_path / "lost")


@pytest.mark.parametrize("objective", ["loss", "metric"])
def test_each_examples_loss_is_that_of_a_batch_of_one(objective):
    keys = SMALL | {"tasks": "toy-topic", "objective": objective}
    problem = build_problem(gather(load_suite("quick", keys).suite, [0]).setups[0], "cpu")
    with torch.no_grad():
        alone = [float(problem.loss(problem.batch([row], 1))) for row in (7, 2, 9, 4, 1)]
    assert problem.losses_by_row([7, 2, 9, 4, 1], 2) == pytest.approx(alone, abs=1e-5)


def test_the_manuals_example_learns_is_counted_and_replays(run, median, tmp_path):
    assert not [finding for finding in zobench.check(median) if finding.problem]
    short = run(methods=median, limit=20, train_size=48)
    frame = run(methods=median, limit=40, train_size=48)
    assert frame.forwards.iloc[-1] == 80 and frame.dev_loss.iloc[-1] < frame.dev_loss[0]
    assert_same_outcome(frame, run(methods=median, limit=40, train_size=48, out="whole"))
    assert zobench.export(tmp_path / "out", tmp_path / "model", run=short.run_id[0]).is_dir()


def test_the_manuals_example_ignores_outliers_in_ones_own_loop(median):
    torch.manual_seed(0)
    model, x = torch.nn.Linear(1, 1, bias=False), torch.ones(9, 1)
    y = torch.tensor([1.0] * 7 + [100.0] * 2)
    optimizer = zobench.create(median, model.parameters(), lr=0.05)
    for _ in range(200):
        optimizer.step(lambda: (model(x)[:, 0] - y).square())
    assert model.weight.item() == pytest.approx(1, abs=0.01)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_both_kinds_work_in_the_trainer(median, tmp_path):
    for method in (median, "agzo"):
        trainer = make(tmp_path, method, max_steps=20)
        before = trainer.evaluate()["eval_loss"]
        trained(trainer)
        assert trainer.evaluate()["eval_loss"] < before
    assert trainer.estimator.diagnostics()["linear_layers"] == 8

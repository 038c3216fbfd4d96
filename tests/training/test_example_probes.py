"""Each example's probe in the harness and in `ZOTrainer`, on every form of model and batch."""

# ruff: noqa: F811
import json
from types import SimpleNamespace

import pytest
import torch

import zobench
from tests.integrations.test_zo_trainer import make, trained
from tests.models import cases, tiny
from tests.models.conftest import saved  # noqa: F401
from tests.support import PER_EXAMPLE, SMALL, assert_same_outcome
from zobench.models.fast.forward import FastPaths, Forward
from zobench.suites.reading import load_suite
from zobench.tasks.example import Example, Piece, Scoring, TaskData
from zobench.training.batches import AdaptiveBatchSize, BatchLoss
from zobench.training.problem import FineTuning
from zobench.training.spec import Setup


class Probing(zobench.ZOEstimator):
    per_example = True

    def advance(self, closure, anchor):
        self.plain, self.summaries = self.input_summaries(closure)
        self.probe = self.example_probe(
            lambda layer: (layer.noise(2, layer.outputs), layer.noise(2, layer.inputs)), copies=2
        )
        self.probed = self.losses_at(closure, 0.03 * self.probe)


def classes():
    examples = [Example((Piece(t),), ("a", "b"), (i % 2,)) for i, t in enumerate(cases.TEXTS)]
    return Scoring("mood", "classifier", "candidates", "accuracy", 64, classes=("a", "b")), examples


def problem_of(folder, task, objective="loss", **settings):
    scoring, examples = task()
    model = cases.loaded(folder, scoring.kind, classes=scoring.classes, **settings)
    cases.disturb(model)
    data = TaskData(scoring, tuple(examples), (), (), "", tuple(examples))
    setup = Setup(load_suite("quick", {"objective": objective}).suite, "t", 0, "", None, data)
    return model, FineTuning(setup, model)


def probed(problem, micro_batch=5):
    method = Probing(problem.parameters.items())
    method.checks_slopes = False
    method.step(loss := BatchLoss.on(problem, range(5), AdaptiveBatchSize(micro_batch)))
    assert loss.examples == 15
    return method


@torch.no_grad()
def one_at_a_time(parameters, factors, loss_of, rows, transposed=False):
    """Each copy of each row, with its probe written into the weights."""
    losses = []
    for number in range(2 * rows):
        before = {name: parameters[name].clone() for name in factors}
        for name, (left, right) in factors.items():
            change = 0.03 * left[number].T @ right[number]
            parameters[name] += change.T if transposed else change
        losses.append(float(loss_of(number % rows)))
        for name, values in before.items():
            parameters[name].copy_(values)
    return torch.tensor(losses, dtype=torch.float64).view(2, rows)


FORMS = [
    ("masked", "roberta", cases.masked, {}),
    ("encoder", "bert", cases.described, {}),
    ("encoder", "bert", classes, {}),
    *(("causal", "opt", task, {}) for task in cases.CAUSAL_TASKS),
    ("causal", "gpt2", cases.several_tokens, {}),
    ("causal", "qwen2", cases.token_loss, {"trainable": "lora"}),
]


@pytest.mark.parametrize("route", ["fast", "micro-batches", "padded"])
@pytest.mark.parametrize(("kind", "family", "task", "settings"), FORMS)
def test_each_example_gets_the_loss_of_its_probe_in_the_weights(
    kind, family, task, settings, route, saved
):
    model, problem = problem_of(saved(kind, family), task, **settings)
    stock = problem.through(Forward(model.module, model.settings.kind, FastPaths()))
    if route == "padded":
        paths = FastPaths(batching=True, padding=True)
        problem = problem.through(
            Forward(model.module, model.settings.kind, paths, regardless_of_cost=True)
        )
    method = probed(problem, 2 if route == "micro-batches" else 5)
    factors = method.probe.factors
    expected = one_at_a_time(
        problem.parameters,
        factors,
        lambda row: stock.losses_by_row([row], 1)[0],
        5,
        family == "gpt2",
    )
    torch.testing.assert_close(method.probed, expected, rtol=2e-4, atol=2e-4)
    assert (method.probed - method.plain).abs().min() > 0 and len(factors) >= 4
    # Two rows hold the same text, and must not have shared its tokens.
    assert method.probed[0, 0] != method.probed[0, 4]
    for name, summary in probed(stock).summaries.items():
        torch.testing.assert_close(
            method.summaries[name].scored, summary.scored, rtol=1e-3, atol=1e-4
        )


def test_generated_answers_are_those_of_each_examples_probe(saved, monkeypatch):
    monkeypatch.setattr(
        "zobench.models.scoring.answers.score_of", lambda text, *_: sum(text.encode()) % 97 / 97
    )
    _, problem = problem_of(saved("causal", "opt"), cases.answers, objective="metric")
    method = probed(problem)
    expected = one_at_a_time(
        problem.parameters, method.probe.factors, lambda row: problem.losses_by_row([row], 1)[0], 5
    )
    assert torch.equal(method.probed, expected) and len(expected.unique()) > 2
    assert problem.generated_tokens > 0


@pytest.mark.filterwarnings("ignore:.*pin_memory")
@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_the_trainer_gives_each_example_the_loss_of_its_probe(smoothing, tmp_path):
    class Noting(Probing):
        def advance(self, closure, anchor):
            super().advance(closure, anchor)
            seen.batches = closure.objective._batches

    seen, keys = SimpleNamespace(), {"max_steps": 1, "gradient_accumulation_steps": 2}
    trainer = make(tmp_path, Noting, label_smoothing_factor=smoothing, **keys)
    trainer.train()
    rows = [
        {k: v[at : at + 1] for k, v in batch.items()} for batch in seen.batches for at in range(4)
    ]
    method, parameters = trainer.estimator, dict(trainer.model.named_parameters())
    expected = one_at_a_time(
        parameters,
        method.probe.factors,
        lambda row: trainer.compute_loss(trainer.model, dict(rows[row])),
        8,
    )
    torch.testing.assert_close(method.probed, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_wizo_in_the_trainer_resumes_to_the_same_bits(tmp_path):
    keys = {"lora": True, "save_strategy": "steps", "save_steps": 3}
    whole = trained(make(tmp_path, "wizo", **keys))
    checkpoint = str(tmp_path / "checkpoint-3")
    assert torch.equal(
        whole, trained(make(tmp_path, "wizo", **keys), resume_from_checkpoint=checkpoint)
    )


@pytest.mark.parametrize("name", PER_EXAMPLE)
def test_a_run_continues_from_its_checkpoint_and_exports(name, run, interrupt, tmp_path):
    clean = run(methods=name, out="clean")
    interrupt(at=3)
    with pytest.raises(KeyboardInterrupt):
        run(methods=name)
    assert_same_outcome(run(methods=name), clean)
    assert (
        clean.forwards.iloc[-1] == pytest.approx(2 * 2 * 40 / 16) and clean.dev_loss.nunique() > 1
    )
    assert (zobench.export(tmp_path / "out", tmp_path / "model") / "model.safetensors").exists()


def test_compiling_changes_nothing_of_a_probe(run, untraced):
    eager, compiled = (run(methods="wizo", compile=each) for each in (False, True))
    assert compiled.dev_loss.tolist() == pytest.approx(eager.dev_loss.tolist(), rel=1e-5)


def test_lora_on_a_quantised_base_is_probed(tmp_path):
    pytest.importorskip("bitsandbytes")
    folder = tiny.save_causal(tmp_path / "model", "llama", hidden_size=64)
    _, problem = problem_of(folder, cases.token_loss, trainable="lora", quantize="nf4")
    method = probed(problem)
    expected = one_at_a_time(
        problem.parameters, method.probe.factors, lambda row: problem.losses_by_row([row], 1)[0], 5
    )
    torch.testing.assert_close(method.probed, expected, rtol=2e-3, atol=2e-3)


def test_where_there_is_no_linear_layer_they_are_refused_or_left_out_of_all(run):
    with pytest.raises(zobench.UsageError, match="linear layers"):
        run(methods="wizo", trainable="prefix")
    frame = run("quadratic", methods="all", tasks="stated", limit=0)
    assert "mezo" in set(frame.method) and set(frame.method).isdisjoint(PER_EXAMPLE)


def test_rows_with_their_own_batch_and_weights_share_a_table_and_pay_for_them(run, tmp_path):
    methods = "mezo,mezo@batch_size=4,mezo@trainable=lora"
    frame = run(methods=methods, budget="forwards", limit=10).groupby("method").last()
    assert frame.step.to_dict() == {"mezo": 6, "mezo@batch_size=4": 20, "mezo@trainable=lora": 6}
    assert (
        set(frame.forwards) == {10}
        and len(json.loads(zobench.table(tmp_path / "out", "json"))["tables"]) == 1
    )
    for row, keys in (
        ("batch_size=4", {"batch_size": 4}),
        ("trainable=lora", {"trainable": "lora"}),
    ):
        alone = run(out=row, limit=int(frame.step[f"mezo@{row}"]), **keys).iloc[-1]
        assert alone.dev_loss == frame.dev_loss[f"mezo@{row}"]
    exported = zobench.export(
        tmp_path / "out", tmp_path / "a", method="mezo@trainable=lora", adapter=True
    )
    assert (exported / "adapter_config.json").exists()
    again = run(methods="mezo@trainable=lora", budget="forwards", limit=10, lora_rank=2)
    assert again.run_id[0] != frame.run_id["mezo@trainable=lora"]


def test_tuning_searches_the_batch_size_at_its_own_price(tmp_path):
    keys = SMALL | {"tasks": "toy-topic", "methods": "mezo", "budget": "wallclock", "limit": 0.03}
    keys |= {"clock": "priced", "trials": 2, "tuning_rounds": 0, "confirmations": 0}
    keys |= {"search_batch_sizes": "1,16", "executor": "inline", "out": tmp_path}
    tuned = zobench.tune(**keys)
    prices = {info.hyperparameters["batch_size"]: info.price["ordinary"] for info in tuned.runs}
    assert prices.keys() == {1, 16} and prices[1] != prices[16]
    for path in (tmp_path / "calibration").iterdir():
        path.unlink()
    assert [i.run_id for i in zobench.tune(**keys).runs] == [i.run_id for i in tuned.runs]

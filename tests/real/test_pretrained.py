"""Pretrained models against plain transformers, one unpadded sequence at a time."""

import dataclasses

import pytest
import torch

import zobench
from tests.models import cases
from tests.models.naive import Naive
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.tasks.example import Example, Piece, Scoring

SUITES = {"masked": "roberta", "causal": "opt", "encoder": "laptop"}
TINY = {"sampling": "random", "train_size": 8, "dev_size": 3, "test_size": 3, "batch_size": 4}


def keys_for(source, rows, tasks):
    return TINY | {"model": source.name, "data_dir": rows, "tasks": tasks, "dtype": "float32"}


def samples(kind, keys):
    return [setup.data for setup in gather(load_suite(SUITES[kind], keys).suite, [0]).setups]


@pytest.mark.parametrize(
    ("kind", "tasks"),
    [
        ("masked", "sst2,sst5,snli,mnli,rte,trec"),
        ("causal", "sst2,rte,copa,record,squad"),
        ("encoder", "trec,sst2,sst5"),
    ],
)
def test_losses_and_predictions_are_those_of_plain_transformers(pretrained, rows, kind, tasks):
    source = pretrained(kind)
    model, data = cases.loaded(source.folder, kind), samples(kind, keys_for(source, rows, tasks))
    naive = Naive(source.folder, data[0].scoring)
    for task in data:
        naive.scoring = dataclasses.replace(task.scoring, max_new_tokens=3)
        scorer = cases.assert_agrees(model, naive, task.dev)
        assert scorer.forward.shortcuts.packing and not scorer.forward.dropped


def test_generation_is_that_of_transformers_generate(pretrained):
    source = pretrained("causal")
    scoring = Scoring("ask", "causal", "tokens", "f1", 128, max_new_tokens=8)
    prompts = ["The capital of France is", "Question: What is two and two?\nAnswer:", "Once upon"]
    scorer = cases.loaded(source.folder, "causal").scorer(scoring)
    examples = [Example((Piece(text),), answers=("x",), target=" x") for text in prompts]
    naive, expected = Naive(source.folder, scoring), []
    for text in prompts:
        ids = naive.tokenizer(text, return_tensors="pt")
        new = naive.model.generate(**ids, max_new_tokens=8, do_sample=False)[0, len(ids[0]) :]
        answer = naive.tokenizer.decode(new, skip_special_tokens=True)
        expected.append(answer.split("\n")[0].strip())
    assert scorer.predict(scorer.encode(examples), 3) == expected and "Paris" in expected[0]


@pytest.mark.parametrize("kind", SUITES)
def test_an_export_has_the_runs_loss_in_plain_transformers(pretrained, rows, run, tmp_path, kind):
    source = pretrained(kind)
    keys = keys_for(source, rows, "sst2")
    before, after = run(
        SUITES[kind], methods="conmezo", limit=2, evaluations=1, lr=1e-5, device="cpu", **keys
    ).dev_loss
    (data,) = samples(kind, keys)
    trained = Naive(zobench.export(tmp_path / "out", tmp_path / "model"), data.scoring)
    base = Naive(source.folder, data.scoring)
    trained.describer = base.model
    with torch.no_grad():
        assert base.loss(data.dev).item() == pytest.approx(before, abs=1e-4)
        assert trained.loss(data.dev).item() == pytest.approx(after, abs=1e-4)
    assert abs(after - before) > 1e-3

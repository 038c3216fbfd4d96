"""A shortcut that fails on a task's own rows is dropped, by name, alike for every seed."""

from dataclasses import replace

import pytest
import torch
import transformers

from tests.models import architectures, cases
from tests.models.naive import Naive
from zobench.errors import UsageError
from zobench.models.fast import forward
from zobench.models.fast.forward import FastPaths
from zobench.models.files.writing import ExportError


@pytest.fixture(scope="module")
def long_rope(tmp_path_factory):
    """It rotates every row of a batch differently once one row is longer than 32 tokens."""
    return architectures.save("phi3", tmp_path_factory.mktemp("phi3"))


def test_only_a_task_with_long_rows_loses_the_shortcuts(long_rope):
    model = cases.loaded(long_rope, "causal")
    scoring, examples = cases.one_token()
    with pytest.warns(RuntimeWarning, match="without the shortcuts padding, packing, last_layer"):
        long = model.scorer(scoring, check_rows=examples)
    short = model.scorer(scoring, check_rows=cases.one_token(["a", "a b"])[1])
    assert (model.forward.dropped, short.forward.dropped) == ({}, {})
    assert long.forward.shortcuts == FastPaths(batching=True, head_positions=True, head_words=True)
    short.encode(examples)
    assert short.forward.shortcuts.packing  # settled: a seed's rows have no say


def test_a_probe_that_the_model_cannot_take_is_passed_over(saved):
    scoring, examples = cases.masked(["a", "x" * 40], max_length=20)
    assert (
        cases.loaded(saved("masked"), "masked")
        .scorer(scoring, check_rows=examples)
        .forward.shortcuts.packing
    )


def test_the_check_reaches_a_shortcut_that_only_large_batches_take(saved, monkeypatch):
    monkeypatch.setitem(forward._LAST_LAYER_FROM, "cpu", forward._LAST_LAYER_FROM["accelerator"])
    assert list(cases.loaded(saved("causal", "gpt2"), "causal").forward.dropped) == ["last_layer"]


def test_a_model_that_mixes_the_rows_of_a_batch_gets_one_at_a_time(saved):
    scoring, examples = cases.masked(["abc", "def", "ghi"])
    model, naive = cases.loaded(saved("masked"), "masked"), Naive(saved("masked"), scoring)
    model.module.roberta.embeddings.register_forward_hook(lambda _, __, out: out + out.mean(0))
    naive.model.roberta.embeddings.register_forward_hook(lambda _, __, out: 2 * out)
    model.forward.shortcuts = replace(model.forward.shortcuts, packing=False, last_layer=False)
    with pytest.warns(RuntimeWarning, match="batching, padding"):
        cases.assert_agrees(model, naive, examples)


def test_a_broken_cache_is_done_without(saved, monkeypatch):
    scoring, examples = cases.answers()
    folder, stock = saved("causal", "llama"), transformers.DynamicCache.update
    naive = Naive(folder, scoring, [0])
    expected = [naive.predict(example) for example in examples]
    monkeypatch.setattr(
        transformers.DynamicCache,
        "update",
        lambda cache, keys, *rest, **options: stock(cache, 2 * keys, *rest, **options),
    )
    scorer = cases.loaded(folder, "causal").scorer(scoring)
    with pytest.warns(RuntimeWarning, match="cached_generation, batched_generation"):
        assert scorer.predict(scorer.encode(examples), 3) == expected


def test_weights_that_are_not_finite_are_not_blamed_on_the_shortcuts(saved):
    model = cases.loaded(saved("causal"), "causal")
    model.module.lm_head.weight.data.fill_(torch.nan)
    scoring, examples = cases.answers()
    assert model.scorer(scoring, check_rows=examples).forward.dropped == {}


def test_an_export_that_loads_as_another_model_is_refused(saved, tmp_path):
    model = cases.loaded(saved("causal", "llama"), "causal")
    model.module.model.norm.variance_epsilon = 1.0  # state that no file holds
    with pytest.raises(ExportError, match=r"outputs are [\d.]+% off"):
        model.save_pretrained(tmp_path)


def test_a_causal_head_on_a_model_that_reads_ahead_is_refused(saved):
    with pytest.raises(UsageError, match="BertLMHeadModel is not causal"):
        cases.loaded(saved("causal", "bert"), "causal")

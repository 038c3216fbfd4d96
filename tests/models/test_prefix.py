"""Prefix tuning equals the stock model with the same keys and values in its cache."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
import transformers
from safetensors.torch import load_file

from tests.models import cases
from tests.models.naive import Naive
from zobench.errors import UsageError
from zobench.models.agreement import ordinary_tokens

MODELS = [
    (cases.masked, "roberta"),
    (cases.one_token, "opt"),
    (cases.answers, "opt"),
    (cases.token_loss, "llama"),
    (cases.answers, "llama"),
]


class NaiveWithPrefix(Naive):
    def __init__(self, folder, scoring, prefix):
        """``prefix`` holds the keys and the values of each layer in turn."""
        super().__init__(folder, scoring, [0])
        self.prefix = list(prefix)

    def _logits(self, ids):
        config, cache = self.model.config, transformers.DynamicCache()
        size = config.hidden_size // config.num_attention_heads
        for layer in range(config.num_hidden_layers):
            states = self.prefix[2 * layer : 2 * layer + 2]
            cache.update(*(s.unflatten(1, (-1, size)).transpose(0, 1)[None] for s in states), layer)
        inputs = {"input_ids": torch.tensor([ids]), "cache": cache}
        if self.scoring.kind == "causal":
            return self.model(**inputs, position_ids=torch.arange(len(ids))[None]).logits[0]
        hidden = self.model.roberta(**inputs, position_ids=2 + torch.arange(len(ids))[None])[0]
        return self.model.lm_head(hidden)[0]


def prefixed(saved, kind, family=None, seed=0, **settings):
    return cases.loaded(saved(kind, family), kind, seed, trainable="prefix", **settings)


@pytest.mark.parametrize("packing", [True, False])
@pytest.mark.parametrize(("task", "family"), MODELS)
def test_losses_scores_and_answers_are_the_stock_models(saved, task, family, packing):
    scoring, examples = task()
    model = prefixed(saved, scoring.kind, family)
    assert model.forward.dropped == {}
    model.forward.shortcuts = replace(model.forward.shortcuts, packing=packing, last_layer=packing)
    cases.disturb(model)
    naive = NaiveWithPrefix(saved(scoring.kind, family), scoring, model.trainable().values())
    assert cases.assert_agrees(model, naive, examples[:4]).forward.dropped == {}


@pytest.mark.parametrize("task", [cases.masked, cases.token_loss])
def test_gradients_are_the_stock_models(saved, task):
    scoring, examples = task()
    model = prefixed(saved, scoring.kind)
    copies = [each.detach().clone().requires_grad_() for each in model.trainable().values()]
    NaiveWithPrefix(saved(scoring.kind), scoring, copies).loss(examples).backward()
    scorer = model.scorer(scoring)
    scorer.backward(scorer.collate(scorer.encode(examples)))
    for ours, theirs in zip(model.trainable().values(), copies, strict=True):
        assert theirs.grad.abs().max() > 0
        torch.testing.assert_close(ours.grad, theirs.grad, rtol=1e-3, atol=2e-5)


def test_it_starts_as_the_activations_of_tokens_that_the_seed_draws(saved):
    model = prefixed(saved, "causal", "llama", seed=3, prefix_length=4)
    scoring, examples = cases.one_token()
    model.scorer(scoring, check_rows=examples)  # which borrows the prefix of seed 0
    stock = transformers.AutoModelForCausalLM.from_pretrained(saved("causal", "llama"))
    ordinary = ordinary_tokens(model.tokenizer, len(model.tokenizer))
    tokens = torch.from_numpy(np.random.default_rng(3).choice(ordinary, (1, 4)))
    layers = stock(tokens, use_cache=True).past_key_values.layers
    expected = [
        s[0].transpose(0, 1).flatten(1) for each in layers for s in (each.keys, each.values)
    ]
    torch.testing.assert_close(list(model.trainable().values()), expected)


@pytest.mark.parametrize("task", [cases.masked, cases.one_token])
def test_an_export_keeps_the_prefix_and_says_how_to_use_it(saved, tmp_path, caplog, task):
    scoring, examples = task()
    model = prefixed(saved, scoring.kind)
    cases.disturb(model)
    with caplog.at_level(logging.WARNING):
        model.save_pretrained(tmp_path)
    assert "A prefix cannot be merged" in caplog.text
    stored = load_file(tmp_path / "model.safetensors")
    prefix = [stored[f"prefix_{name}.{layer}"] for layer in (0, 1) for name in ("keys", "values")]
    again = cases.loaded(tmp_path, scoring.kind, 7, trainable="prefix")
    torch.testing.assert_close(again.trainable(), model.trainable(), rtol=0, atol=0)
    cases.assert_agrees(again, NaiveWithPrefix(tmp_path, scoring, prefix), examples)
    with pytest.raises(UsageError, match="Set prefix_length = 5"):
        cases.loaded(tmp_path, scoring.kind, trainable="prefix", prefix_length=2)


@pytest.mark.parametrize(
    ("kind", "family", "settings", "message"),
    [
        ("causal", "bloom", {}, "does not fit BloomForCausalLM"),
        ("masked", "albert", {}, "share one attention module"),
        ("encoder", "bert", {}, "for masked and causal models"),
        ("masked", "roberta", {"prefix_length": 600}, "at most 512"),
    ],
)
def test_what_cannot_take_a_prefix_is_refused(saved, kind, family, settings, message):
    with pytest.raises(UsageError, match=message):
        prefixed(saved, kind, family, **settings)

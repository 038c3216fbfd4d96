"""An answer ends at its first line break, whatever token holds that."""

from dataclasses import replace

import pytest
import torch
import transformers

from tests.models import cases, tiny
from zobench.models.corrections import corrections
from zobench.models.loading import ModelSettings
from zobench.models.locate import locate
from zobench.models.scoring.generation import lone_newline, shared_newlines

SHARED = (".\n", "\n\n", "!\nQ")


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    tokenizer = tiny.make_tokenizer(None, "<s> $A")
    tokenizer.add_tokens(list(SHARED))
    folders = {}
    for family in ("llama", "opt"):
        folder = tmp_path_factory.mktemp(family)
        folders[family] = tiny.save_causal(folder, family, vocab_size=len(tokenizer))
        tokenizer.save_pretrained(folder)
    return folders


@pytest.mark.parametrize("cached", [True, False])
@pytest.mark.parametrize(
    ("family", "ending", "answer"),
    [
        ("llama", "\n", "7"),
        ("llama", ".\n", "7."),
        ("llama", "\n\n", "7"),
        ("llama", "!\nQ", "7!"),
        ("opt", "\n\n", "7\n\nx"),
    ],
)
def test_where_an_answer_ends(folders, family, ending, answer, cached):
    model = cases.loaded(folders[family], "causal")
    scoring, examples = cases.answers(["a"])
    scorer = model.scorer(scoring)
    rows = scorer.encode(examples)
    scorer.forward.shortcuts = replace(scorer.forward.shortcuts, cached_generation=cached)
    said = iter(model.tokenizer.encode(f"7{ending}x\ny", add_special_tokens=False))

    def dictate(_, __, logits):
        return torch.zeros_like(logits).index_fill(-1, torch.tensor(next(said)), 1)

    model.module.lm_head.register_forward_hook(dictate)
    assert scorer.predict(rows, 1) == [answer]


def test_opt_stops_where_the_published_experiments_do(shared):
    tokenizer = tiny.make_tokenizer(shared / "tokenizers/roberta", "</s> $A")
    assert lone_newline(tokenizer) == {50118}
    assert shared_newlines(tokenizer, transformers.OPTConfig()) == set()
    assert shared_newlines(tokenizer, transformers.GPT2Config()) == {50140, 50244}


def test_only_results_that_this_changes_are_kept_apart(folders, saved):
    def corrected(folder, task):
        return corrections(locate(str(folder), "causal"), ModelSettings("causal"), task()[0])

    assert corrected(folders["llama"], cases.answers)
    assert not corrected(folders["llama"], cases.one_token)
    assert not corrected(saved("causal", "llama"), cases.answers)

"""Where a prompt ends and its option begins, and what is said of text that is lost."""

import json

import pytest
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from tests.models import tiny
from zobench.models.scoring.causal_encoding import CausalEncoder
from zobench.tasks.example import Example, Piece, Scoring
from zobench.tasks.metrics import f1
from zobench.tasks.prompts import Prompter
from zobench.tasks.spec import TaskSpec


@pytest.fixture(scope="module")
def tokenizer():
    """Bytes, with one token for a blank line and one for "ab"."""
    tokens = [*sorted(pre_tokenizers.ByteLevel.alphabet()), "ĊĊ", "ab"]
    merges = [("Ċ", "Ċ"), ("a", "b")]
    backend = Tokenizer(models.BPE({token: i for i, token in enumerate(tokens)}, merges))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend)


@pytest.mark.parametrize(
    ("prompt", "option", "scored"),
    [("Q?\n", "Y", "Y"), ("Q?\n\n", "Y", "Y"), ("Q: a", "b", "ab"), ("问\n\n", "是", "是")],
)
def test_an_option_is_scored_on_the_tokens_that_hold_it(prompt, option, scored, tokenizer):
    config = transformers.GPT2Config(vocab_size=len(tokenizer))
    encoder = CausalEncoder(tokenizer, config, Scoring("t", "causal", "tokens", "f1", 64))
    (row,) = encoder.encode([Example((Piece(prompt),), answers=(option,), target=option)])
    assert tokenizer.decode(row.target.option) == scored
    assert tokenizer.decode([*row.target.inputs, row.target.option[-1]]) == prompt + option
    assert encoder.moved_a_boundary == (prompt != "Q?\n")
    if scored == option:
        assert list(row.tokens) == list(row.target.inputs[: len(row.tokens)])


@pytest.mark.parametrize(
    ("template", "word", "candidate"),
    [("{text}答案：", "是", "是"), ("{text}答案: ", "是", " 是"), ("{text} Antwort:", "ja", " ja")],
)
def test_a_script_without_spaces_gets_none(template, word, candidate):
    spec = TaskSpec(name="t", kind="causal", template=template, label_words=[word, "x"])
    assert Prompter(spec).example({"text": "a", "label": 0}).candidates[0] == candidate


@pytest.mark.parametrize(
    ("prediction", "gold", "score"),
    [
        ("A", "A", 1),
        ("a.", "A", 1),
        ("the", "an", 0),
        ("-5", "5", 0),
        ("3.5", "35", 0),
        ("C", "C++", 0.5),
        ("北京市。", "北京", 0.8),
        ("«Straße»", "STRASSE", 1),
        ("?", "?", 1),
        ("", "x", 0),
    ],
)
def test_own_answers_are_compared_in_any_language(prediction, gold, score):
    assert f1(prediction, [gold], squad_rules=False) == pytest.approx(score)


def test_cut_prompts_are_counted(run, tmp_path):
    rows = [{"text": "word " * (40 if n % 2 else 1) + str(n), "gold": "a\nb"} for n in range(20)]
    (tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    task = {"data": {"train": str(tmp_path / "rows.jsonl")}, "template": "{text}:"}
    task |= {"answer_column": "gold", "max_length": 32, "max_new_tokens": 4}
    model = str(tiny.save_causal(tmp_path / "model", "llama"))
    frame = run("opt", tasks="t", task={"t": task}, model=model, dtype="float32", limit=0)
    assert "10 of a seed's 20 rows are longer than 32 tokens" in frame.warnings[0]

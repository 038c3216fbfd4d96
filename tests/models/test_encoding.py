from dataclasses import replace

import pytest
import transformers
from tokenizers import Tokenizer, models

from tests.models import cases, tiny
from zobench.errors import UsageError
from zobench.models.loading import ModelSettings, check_examples
from zobench.models.locate import locate
from zobench.models.scoring.encoding import Encoder
from zobench.models.scoring.scorer import scorer_class
from zobench.tasks.example import Example, Piece, TaskData

MASK = Piece(is_mask=True)


def encode(folder, scoring, examples, **options):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    config = transformers.AutoConfig.from_pretrained(folder)
    encoder = scorer_class(scoring).encoder_class(tokenizer, config, scoring, **options)
    return tokenizer, encoder.encode(examples)


def test_special_tokens_in_text_stay_text(saved):
    tokenizer, (row,) = encode(saved("masked"), *cases.masked(["<mask></s><pad>"]))
    assert tokenizer.decode(row.tokens, skip_special_tokens=True) == "<mask></s><pad> It was."
    assert row.tokens[row.position] == tokenizer.mask_token_id


def test_special_tokens_stay_text_in_a_unigram_vocabulary():
    pieces = [("<unk>", 0.0), ("</s>", 0.0), *((letter, -5.0) for letter in "a</s>")]
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=Tokenizer(models.Unigram(pieces, unk_id=0)), eos_token="</s>"
    )
    encoder = Encoder(tokenizer, transformers.BertConfig(), cases.described()[0])
    assert tokenizer.convert_ids_to_tokens(encoder.sentences(["a</s>"])[0]) == list("a</s>")


@pytest.mark.parametrize(
    ("family", "setting", "opening"),
    [("opt", None, "<s>"), ("opt", 2, "</s>"), ("llama", None, "<s>"), ("gpt2", None, "")],
)
def test_a_causal_prompt_keeps_its_bos_and_its_end(saved, family, setting, opening):
    task = cases.answers(["0123456789"], max_length=12)
    tokenizer, (row,) = encode(saved("causal", family), *task, bos_token_id=setting)
    assert tokenizer.decode(row.tokens) == opening + ("789" if opening else "6789") + "\nAnswer:"


def test_the_models_position_limit_caps_max_length(saved):
    long = ["x" * 200]
    _, (row,) = encode(saved("masked", max_position_embeddings=46), *cases.masked(long))
    assert len(row.tokens) == 44
    _, (row,) = encode(saved("causal", max_position_embeddings=40), *cases.answers(long))
    assert len(row.tokens) == 40 - 5  # room for the answer


@pytest.mark.parametrize(
    ("task", "changes", "message"),
    [
        (cases.masked, {"candidates": (" great", " superb")}, "' superb' is not one token"),
        (cases.masked, {"candidates": (" great", "")}, "'' is not one token"),
        (cases.masked, {"candidates": (" great", " great")}, "the same token"),
        (cases.masked, {"pieces": (Piece("x" * 127), MASK)}, "is lost when the row is cut to 128"),
        (cases.masked, {"pieces": (MASK, MASK)}, "exactly one mask"),
        (cases.one_token, {"candidates": (" great", " ")}, "adds no token"),
        (cases.one_token, {"candidates": (" great", "x" * 128)}, "no room for a prompt"),
        (cases.one_token, {"pieces": (Piece(" "),)}, "no BOS token"),
        (cases.token_loss, {"target": None}, "no answer to train on"),
    ],
)
def test_bad_examples_are_refused_without_loading_weights(
    saved, monkeypatch, task, changes, message
):
    scoring, examples = task()
    source = locate(str(saved(scoring.kind, {"causal": "gpt2"}.get(scoring.kind))), scoring.kind)
    monkeypatch.delattr(transformers.PreTrainedModel, "from_pretrained")
    good = TaskData(scoring, *[tuple(examples)] * 3, fingerprint="")
    check_examples(source, ModelSettings(scoring.kind), good)
    bad = replace(good, test=(replace(examples[0], **changes),))
    with pytest.raises(UsageError, match=f"Task mood: .*{message}"):
        check_examples(source, ModelSettings(scoring.kind), bad)


def test_a_model_that_cannot_take_the_task_is_refused(saved, tmp_path):
    with pytest.raises(UsageError, match="no room is left for the prompt"):
        encode(saved("causal", max_position_embeddings=6), *cases.answers())
    with pytest.raises(UsageError, match="bos_token_id must be"):
        encode(saved("causal"), *cases.answers(), bos_token_id=10**6)
    with pytest.raises(UsageError, match="no mask token"):
        encode(saved("encoder"), *cases.masked())
    with pytest.raises(UsageError, match="has only 100 embeddings"):
        encode(tiny.save_causal(tmp_path, vocab_size=100), *cases.answers())


def test_a_mask_in_the_last_place_survives(saved):
    example = Example((Piece("x" * 126), MASK), (" good", " bad"), (0,))
    tokenizer, (row,) = encode(saved("masked"), cases.masked()[0], [example])
    assert (len(row.tokens), row.tokens[-1]) == (128, tokenizer.mask_token_id)

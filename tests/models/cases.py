"""Small tasks of every form, and the comparison of a scorer with the oracle."""

from dataclasses import replace

import pytest
import torch

from zobench.models.loading import ModelSettings, load
from zobench.models.locate import locate
from zobench.tasks.example import Example, Piece, Scoring
from zobench.tasks.metrics import f1

TEXTS = (
    "a fine film",
    "a fine cast, and nothing else to see in two long hours",
    "no",
    "  has <mask> and </s> in it",
    "a fine film",
)
OPTIONS = (" so it goes", " so it went on", " good", " and then?")
OPENINGS = {"opt": [0], "gpt2": [], "qwen2": []}


def masked(texts=TEXTS, max_length=128):
    examples = [
        Example(
            (Piece(text, max_tokens=40), Piece(" It was"), Piece(is_mask=True), Piece(".")),
            (" terrible", " okay", " great"),
            (index % 3,),
        )
        for index, text in enumerate(texts)
    ]
    return Scoring("mood", "masked", "candidates", "accuracy", max_length), examples


def described(texts=TEXTS, max_length=128):
    descriptions = ("a bad film", "nothing to see", "the great one")
    examples = [Example((Piece(text),), descriptions, (i % 3,)) for i, text in enumerate(texts)]
    return Scoring("mood", "encoder", "candidates", "accuracy", max_length), examples


def one_token(texts=TEXTS, max_length=128):
    examples = [
        Example((Piece(f"{text} It was"),), (" terrible", " great"), (index % 2,))
        for index, text in enumerate(texts)
    ]
    return Scoring("mood", "causal", "candidates", "accuracy", max_length), examples


def several_tokens(texts=TEXTS, max_length=128):
    scoring, examples = one_token(texts, max_length)
    # Rows differ in how many candidates they have, and the first keeps its one-token ones.
    changed = [replace(each, candidates=OPTIONS[i % 3 :]) for i, each in enumerate(examples)]
    return scoring, examples[:1] + changed[1:]


def token_loss(texts=TEXTS, max_length=128):
    scoring, examples = several_tokens(texts, max_length)
    examples = [replace(each, target=each.candidates[each.correct[0]]) for each in examples]
    examples[-1] = replace(examples[-1], target=" not a candidate", correct=(0, 1))
    return replace(scoring, loss="tokens"), examples


def answers(texts=TEXTS, max_length=128):
    examples = [
        Example((Piece(f"{text}\nAnswer:"),), answers=(text[:6],), target=f" {text[:6]}\n")
        for text in texts
    ]
    return Scoring("ask", "causal", "tokens", "f1", max_length, max_new_tokens=5), examples


CAUSAL_TASKS = (one_token, several_tokens, token_loss, answers)


def loaded(folder, kind, seed=0, **settings):
    return load(locate(str(folder), kind), ModelSettings(kind, **settings), seed)


def disturb(model):
    noise = torch.Generator().manual_seed(1)
    for parameter in model.trainable().values():
        parameter.data += 0.05 * torch.randn(parameter.shape, generator=noise)


@torch.no_grad()
def assert_agrees(model, naive, examples, batch_size=3):
    scorer = model.scorer(naive.scoring)
    rows = scorer.encode(examples)
    loss = pytest.approx(naive.loss(examples).item(), rel=2e-5, abs=2e-5)
    predictions = [naive.predict(example) for example in examples]
    pairs = list(zip(predictions, examples, strict=True))
    if naive.scoring.metric == "f1":
        score = sum(f1(answer, example.answers) for answer, example in pairs) / len(pairs)
    else:
        score = sum(chosen in example.correct for chosen, example in pairs) / len(pairs)
    batch = scorer.collate(rows)
    assert scorer.loss(batch).item() == loss
    assert scorer.predict(rows, batch_size) == predictions
    assert scorer.evaluate(rows, len(rows)) == (loss, pytest.approx(score))
    if naive.scoring.metric == "accuracy":
        assert scorer.error(batch) == pytest.approx(1 - score)
    return scorer

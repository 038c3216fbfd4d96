"""Every built-in prompt, against one written out by hand."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tasks.helpers import REVIEWS, declare, load_rows
from zobench.tasks.example import Example, Piece
from zobench.tasks.prompts import Prompter
from zobench.tasks.sampling import Sampling, sample

MASK = Piece(is_mask=True)
PAIR = {"premise": "It rains!", "hypothesis": "It Is wet."}


def task_data(folder, kind, name, row):
    return sample(load_rows(folder, kind, name, [row, row]), Sampling("random", 1, 1, 1), 0)


def pair_pieces(cap):
    return (Piece("It rains", cap), Piece("?"), MASK, Piece(","), Piece(" it Is wet."))


MASKED = {
    "sst2": (
        {"sentence": "fun . ", "label": 1},
        (Piece("fun . "), Piece(" It was"), MASK, Piece(".")),
        "terrible great",
        128,
    ),
    "sst5": (
        {"text": "fun", "label": 3},
        (Piece("fun", 110), Piece(" It was"), MASK, Piece(".")),
        "terrible bad okay good great",
        128,
    ),
    "snli": ({**PAIR, "label": 2}, pair_pieces(None), "Yes Maybe No", 256),
    "mnli": ({**PAIR, "label": 1}, pair_pieces(240), "Yes Maybe No", 256),
    "rte": ({**PAIR, "label": 1}, pair_pieces(240), "Yes No", 256),
    "trec": (
        {"text": "Who ?", "label": 3},
        (MASK, Piece(":"), Piece(" Who ?", 110)),
        "Expression Entity Description Human Location Number",
        128,
    ),
}


@pytest.mark.parametrize("name", MASKED)
def test_masked_prompt(tmp_path, name):
    row, pieces, words, max_length = MASKED[name]
    data = task_data(tmp_path, "masked", name, row)
    assert data.test == (Example(pieces, tuple(f" {w}" for w in words.split()), (row["label"],)),)
    assert (data.scoring.max_length, data.scoring.loss) == (max_length, "candidates")


CAUSAL = {
    "sst2": ({"sentence": " fun . ", "label": 1}, "fun . It was", (" terrible", " great"), 1),
    "rte": (
        {**PAIR, "label": 0},
        'It rains!\nDoes this mean that "It Is wet." is true? Yes or No?\n',
        ("Yes", "No"),
        0,
    ),
    "boolq": ({"passage": "P.", "question": "is UK", "label": 1}, "P. Is UK?\n", ("Yes", "No"), 0),
    "wic": (
        {"word": "w", "sentence1": "A.", "sentence2": "B.", "label": 1},
        'Does the word "w" have the same meaning in these two sentences? Yes, No?\nA.\nB.\n',
        ("No", "Yes"),
        1,
    ),
    "multirc": (
        {"paragraph": "P.", "question": "Q?", "answer": "A", "label": 0},
        'P.\nQuestion: Q?\nI found this answer "A". Is that correct? Yes or No?\n',
        ("No", "Yes"),
        0,
    ),
    "cb": (
        {**PAIR, "label": 2},
        'Suppose It rains! Can we infer that "It Is wet."? Yes, No, or Maybe?\n',
        ("Yes", "No", "Maybe"),
        2,
    ),
    "wsc": (
        {"text": "T.", "span1_text": "Mark", "span2_text": "He", "label": True},
        'T.\nIn the previous sentence, does the pronoun "he" refer to Mark? Yes or No?\n',
        ("No", "Yes"),
        1,
    ),
}


@pytest.mark.parametrize("name", CAUSAL)
def test_causal_classification_prompt(tmp_path, name):
    row, prompt, candidates, correct = CAUSAL[name]
    data = task_data(tmp_path, "causal", name, row)
    assert data.test == (Example((Piece(prompt),), candidates, (correct,)),)
    assert (data.scoring.max_length, data.scoring.loss) == (2048, "candidates")


@pytest.mark.parametrize(
    ("name", "row", "start"),
    [
        (
            "squad",
            {"title": "T", "context": "C", "answers": {"text": ["x", "y"]}},
            "Title: T\nContext",
        ),
        ("drop", {"passage": "C", "answers_spans": {"spans": ["x", "y"]}}, "Passage"),
    ],
)
def test_generation_prompt(tmp_path, name, row, start):
    data = task_data(tmp_path, "causal", name, {**row, "question": " Q? "})
    prompt = Piece(f"{start}: C\nQuestion: Q?\nAnswer:")
    assert data.test == (Example((prompt,), answers=("x", "y"), target=" x\n"),)
    assert (data.scoring.max_length, data.scoring.loss, data.scoring.metric) == (
        1998,
        "tokens",
        "f1",
    )


@pytest.mark.parametrize(("question", "word"), [("cause", "because"), ("effect", "so")])
def test_copa_prompt(tmp_path, question, word):
    row = {"premise": "It fell. ", "choice1": "I ran.", "choice2": "It hit Al.", "label": 1}
    data = task_data(tmp_path, "causal", "copa", {**row, "question": question})
    candidates = (" I ran.", " it hit Al.")
    assert data.test == (
        Example((Piece(f"It fell {word}"),), candidates, (1,), target=" it hit Al."),
    )
    assert (data.scoring.loss, data.scoring.metric) == ("tokens", "accuracy")


def test_record_prompt(tmp_path):
    row = {
        "passage": "ProgressUpdate.\n@highlight\nMore",
        "query": "So @placeholder won.",
        "entities": ["Al", "Bo", "Cy"],
        "answers": ["Cy", "Al"],
    }
    candidates = (" So Al won.", " So Bo won.", " So Cy won.")
    assert task_data(tmp_path, "causal", "record", row).test == (
        Example((Piece("ProgressUpdate.\n- More\n-"),), candidates, (2, 0), target=" So Cy won."),
    )


def test_encoder_prompt_is_the_bare_text(tmp_path):
    (example,) = task_data(tmp_path, "encoder", "trec", {"text": "Who ? ", "label": "hum"}).test
    assert example.pieces == (Piece("Who ?"),)
    assert example.candidates[example.correct[0]] == "Who is the person?"


@given(st.lists(st.sampled_from(["{", "}", "{mask}", "{text}", "<mask>", "{0}", "\\1", "%s"])))
def test_values_stay_text(fragments):
    text = "".join(fragments)
    spec = declare(**REVIEWS | {"template": "{{a}} {text}:{mask}"})
    example = Prompter(spec).example({"text": text, "label": 0})
    assert example.pieces == (Piece("{a}"), Piece(f" {text}"), Piece(":"), MASK)


def test_a_trailing_space_moves_to_the_continuation():
    spec = declare("causal", template="{q} A: ", label_words=[" yes", "no"])
    example = Prompter(spec).example({"q": "Q?", "label": 0})
    assert (example.prompt, example.candidates) == ("Q? A:", (" yes", " no"))

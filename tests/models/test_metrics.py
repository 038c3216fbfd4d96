import pytest
from hypothesis import given
from hypothesis import strategies as st

from zobench.tasks.metrics import f1


@pytest.mark.parametrize(
    ("prediction", "answers", "expected"),
    [
        ("The Denver Broncos!", ["denver broncos"], 1),
        ("red red fox", ["red dog"], 2 / 5),
        ("red fox", ["dog", "a red hen", "fox"], 2 / 3),
        ("theatre", ["atre"], 0),
        ("the-end", ["end"], 0),
        ("the", ["a"], 0),
        ("", ["x"], 0),
        ("No answer.", ["no answer", "x"], 1),
        ("no", ["no answer", "no"], 0),
        ("cannotanswer", ["CANNOTANSWER"], 1),
    ],
)
def test_f1_worked_by_hand(prediction, answers, expected):
    assert f1(prediction, answers) == pytest.approx(expected)


@given(*[st.lists(st.sampled_from(["x", "y", "z"]), min_size=1)] * 2)
def test_f1_is_the_harmonic_mean_of_precision_and_recall(predicted, gold):
    shared = sum(min(predicted.count(word), gold.count(word)) for word in "xyz")
    expected = shared and 2 / (len(predicted) / shared + len(gold) / shared)
    assert f1(" ".join(predicted), [" ".join(gold)]) == pytest.approx(expected)

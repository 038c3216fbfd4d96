"""What a generated text is worth: against gold answers, or by a reward."""

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Sequence

from zobench.tasks.example import Example, Scoring
from zobench.tasks.text import is_unspaced, normalised

_UNANSWERABLE = ("CANNOTANSWER", "no answer")
_PUNCTUATION = str.maketrans("", "", string.punctuation)
_NUMBER = re.compile(r"((?:(?<![a-z0-9])-)?\d+(?:[.,]\d+)*)")
_ARTICLES = re.compile(r"\b(?:a|an|the)\b")


def score_of(text: str, example: Example, scoring: Scoring) -> float:
    if scoring.reward:
        return scoring.reward(text, example.row or "{}")
    if scoring.metric == "f1":
        return f1(text, example.answers, scoring.squad_rules)
    form = _squad_words if scoring.squad_rules else lambda each: normalised(each).strip()
    return float(any(form(text) == form(answer) for answer in example.answers))


def f1(prediction: str, answers: Sequence[str], squad_rules: bool = True) -> float:
    """The best F1 over the gold answers. SQuAD's rules take an unanswerable row by exact match."""
    words = _squad_words if squad_rules else _words
    predicted = words(prediction)
    if squad_rules and answers and answers[0] in _UNANSWERABLE:
        return float(predicted == words(answers[0]))
    return max((_overlap(predicted, words(answer)) for answer in answers), default=0.0)


def _squad_words(text: str) -> list[str]:
    return _ARTICLES.sub(" ", text.lower().translate(_PUNCTUATION)).split()


def _words(text: str) -> list[str]:
    """Numbers whole, words, symbols, and single characters in scripts that have no spaces."""
    text, words = unicodedata.normalize("NFKC", text).casefold().replace("−", "-"), list[str]()
    for index, part in enumerate(_NUMBER.split(text)):
        words += [part] if index % 2 else "".join(map(_set_apart, part)).split()
    return words or text.split()


def _set_apart(character: str) -> str:
    category = unicodedata.category(character)[0]
    if category == "S" or character in "#%" or is_unspaced(character):
        return f" {character} "
    return " " if category == "P" else character


def _overlap(predicted: list[str], gold: list[str]) -> float:
    shared = (Counter(predicted) & Counter(gold)).total()
    return 2 * shared / (len(predicted) + len(gold)) if shared else 0.0

"""The small generated language of the pocket model, and the rows of its two tasks.

Nothing here is natural text: a grammar writes every sentence and a rule labels it. The model is
pretrained on ``remark``, ``review`` and ``report``, so a change to those or to the words calls
for a new run of ``recipes/pretrain_pocket.py``.
"""

# ruff: noqa: SIM905 (as list literals, the words would take a line each)

import random
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

T = TypeVar("T")
Split = Literal["train", "validation"]
Fields = dict[str, str | int]

ROWS_PER_CLASS = {"train": 1024, "validation": 300}

# Indexed by label: negative, positive.
ADJECTIVES = (
    "awful boring cheap clumsy dull messy noisy rude shabby slow stale weak".split(),
    "bright charming clever elegant fresh friendly fun lively lovely neat smooth warm".split(),
)
REVIEWED = "book cafe film hotel lesson meal party play room shop show story tour trip".split()
NEGATIONS = ("not", "never", "hardly")
DEGREES = ("very", "quite", "rather")

# Indexed by label: sport, food, music, travel.
PEOPLE = (
    "athlete boxer coach goalkeeper referee runner striker swimmer".split(),
    "baker barista butcher chef cook farmer grocer waiter".split(),
    "cellist composer conductor drummer guitarist pianist singer violinist".split(),
    "backpacker driver guide hiker passenger pilot sailor tourist".split(),
)
THINGS = (
    "ball bat helmet jersey medal racket trophy whistle".split(),
    "bread cake cheese oven pan recipe salad soup".split(),
    "album banjo drum flute guitar piano song trumpet".split(),
    "compass luggage map passport postcard suitcase tent visa".split(),
)
PLACES = (
    "ballpark gym match pool racetrack rink stadium tournament".split(),
    "bakery bistro buffet canteen diner kitchen pantry restaurant".split(),
    "concert conservatory disco gig opera recital rehearsal studio".split(),
    "airport border campsite ferry harbour hostel resort station".split(),
)
VERBS = "bought described forgot found mentioned noticed remembered wanted".split()
PREPOSITIONS = ("at", "near", "outside")


@dataclass(frozen=True)
class Sentence:
    text: str
    label: int
    cues: tuple[int, ...]
    """The class that each telling phrase points to by itself, in reading order."""


Grammar = Callable[[random.Random, int], Sentence]


def pick(rng: random.Random, options: Sequence[T]) -> T:
    # Of Random's methods, only random() is promised to repeat across Python versions.
    return options[int(rng.random() * len(options))]


def remark(rng: random.Random, label: int) -> Sentence:
    """One opinion. No task has these: they teach the model its adjectives and negation."""
    text = f"{_subject(rng)} {_opinion(rng, label)}."
    return Sentence(text.capitalize(), label, (label,))


def review(rng: random.Random, label: int) -> Sentence:
    """Two opinions. Where they disagree, the conjunction says which one is the label."""
    template, cues = pick(
        rng,
        (
            ("{0} {1} and {2}.", (label, label)),
            ("{0} {1} and {2}.", (label, label)),
            ("{0} {1} but {2}.", (1 - label, label)),
            ("{0} {1}, though {2}.", (label, 1 - label)),
            ("though {1}, {0} {2}.", (1 - label, label)),
        ),
    )
    text = template.format(_subject(rng), *(_opinion(rng, cue) for cue in cues))
    return Sentence(text.capitalize(), label, cues)


def listing(rng: random.Random, label: int) -> Sentence:
    """Three opinions, of which two are the label."""
    cues = [label] * 3
    cues[pick(rng, range(3))] = 1 - label
    first, second, third = (_opinion(rng, cue) for cue in cues)
    text = f"{_subject(rng)} {first}, {second} and {third}."
    return Sentence(text.capitalize(), label, tuple(cues))


def _subject(rng: random.Random) -> str:
    return f"{pick(rng, ('the', 'this', 'that'))} {pick(rng, REVIEWED)} was"


def _opinion(rng: random.Random, polarity: int) -> str:
    form = pick(rng, ("plain", "plain", "graded", "negated"))
    if form == "negated":
        return f"{pick(rng, NEGATIONS)} {pick(rng, ADJECTIVES[1 - polarity])}"
    adjective = pick(rng, ADJECTIVES[polarity])
    return f"{pick(rng, DEGREES)} {adjective}" if form == "graded" else adjective


def report(rng: random.Random, label: int) -> Sentence:
    """A person, a thing and a place. Two belong to the label's topic and one to another."""
    cues = [label] * 3
    cues[pick(rng, range(3))] = pick(rng, [topic for topic in range(len(PEOPLE)) if topic != label])
    person, thing, place = (
        pick(rng, words[cue]) for words, cue in zip((PEOPLE, THINGS, PLACES), cues, strict=True)
    )
    text = f"The {person} {pick(rng, VERBS)} the {thing} {pick(rng, PREPOSITIONS)} the {place}."
    return Sentence(text, label, tuple(cues))


def long_report(rng: random.Random, label: int) -> Sentence:
    """A person, two things and a place. Only the label's topic occurs twice."""
    cues = [label] * 2
    for _ in range(2):
        other = pick(rng, [topic for topic in range(len(PEOPLE)) if topic not in cues])
        cues.insert(pick(rng, range(len(cues) + 1)), other)
    first = pick(rng, THINGS[cues[1]])
    second = pick(rng, [thing for thing in THINGS[cues[2]] if thing != first])
    text = (
        f"The {pick(rng, PEOPLE[cues[0]])} {pick(rng, VERBS)} the {first} and {second} "
        f"{pick(rng, PREPOSITIONS)} the {pick(rng, PLACES[cues[3]])}."
    )
    return Sentence(text, label, tuple(cues))


def split_of(text: str) -> str:
    """Where a sentence may appear. The text alone decides, so the three parts never overlap."""
    return ("train", "validation", "pretraining", "pretraining")[zlib.crc32(text.encode()) % 4]


def draw(grammar: Grammar, rng: random.Random, label: int, split: str) -> Sentence:
    """A sentence of the given class that belongs to ``split``."""
    while True:
        sentence = grammar(rng, label)
        if split_of(sentence.text) == split:
            return sentence


def sentiment_rows(split: Split) -> list[Fields]:
    """The rows of ``toy-sentiment``: ``text`` and ``label`` (negative, positive)."""
    return _rows(review, listing, len(ADJECTIVES), split)


def topic_rows(split: Split) -> list[Fields]:
    """The rows of ``toy-topic``: ``text`` and ``label`` (sport, food, music, travel)."""
    return _rows(report, long_report, len(PEOPLE), split)


def _rows(familiar: Grammar, unseen: Grammar, classes: int, split: Split) -> list[Fields]:
    """A third of the rows have a form that pretraining never shows, which keeps scores off 100%."""
    if split not in ROWS_PER_CLASS:
        raise ValueError(f"split must be 'train' or 'validation', not {split!r}")
    rng = random.Random(0)
    labels: dict[str, int] = {}
    while len(labels) < classes * ROWS_PER_CLASS[split]:
        grammar = pick(rng, (familiar, familiar, unseen))
        # A repeated sentence leaves the count as it was, so the classes stay balanced.
        sentence = draw(grammar, rng, len(labels) % classes, split)
        labels[sentence.text] = sentence.label
    return [{"text": text, "label": label} for text, label in labels.items()]

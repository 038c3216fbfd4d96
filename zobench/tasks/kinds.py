"""The kinds of task, and their class labels. A new kind is an entry in `KINDS`, and a scorer."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

SKIPPED = -1


@dataclass(frozen=True)
class TaskKind:
    """How a model is asked, as far as can be said without torch."""

    scorer: str
    """``module:Class`` under ``zobench.models.scoring``. It also names its tokeniser's class."""
    suite: str
    """A built-in suite of this kind, for error messages."""
    model: str
    """The model that it needs, in words."""
    checkpoints: tuple[str, ...]
    """The architectures that can serve: ``masked``, ``causal`` or ``encoder``."""
    auto_class: str
    max_length: int
    """The default, in tokens."""
    classes_key: str = "label_words"
    """The task key that has a text for each class."""
    own_keys: tuple[str, ...] = ()
    """Suite keys that only this kind reads."""
    has_head: bool = True
    """The model gives logits over its vocabulary, and not hidden states."""
    has_mask: bool = False
    is_causal: bool = False
    """Each token sees only earlier ones, so it can score continuations and generate."""

    is_pooled: bool = False
    """The model gives one row of logits for each sequence, with one for each class."""

    @property
    def output(self) -> str:
        return "logits" if self.has_head or self.is_pooled else "last_hidden_state"


KINDS = {
    "masked": TaskKind(
        scorer="masked:MaskedScorer",
        suite="roberta",
        model="a masked language model",
        checkpoints=("masked",),
        auto_class="AutoModelForMaskedLM",
        max_length=256,
        own_keys=("untie",),
        has_mask=True,
    ),
    "causal": TaskKind(
        scorer="causal:CausalScorer",
        suite="opt",
        model="a causal language model",
        checkpoints=("causal",),
        auto_class="AutoModelForCausalLM",
        max_length=2048,
        own_keys=("bos_token_id",),
        is_causal=True,
    ),
    "encoder": TaskKind(
        scorer="similarity:SimilarityScorer",
        suite="laptop",
        model="an encoder",
        checkpoints=("encoder", "masked"),
        auto_class="AutoModel",
        max_length=128,
        classes_key="label_descriptions",
        has_head=False,
    ),
    "classifier": TaskKind(
        scorer="classifier:ClassifierScorer",
        suite="roberta",
        model="an encoder or a language model",
        checkpoints=("encoder", "masked", "causal"),
        auto_class="AutoModelForSequenceClassification",
        max_length=256,
        classes_key="labels",
        has_head=False,
        is_pooled=True,
    ),
}
QUADRATIC = "quadratic"
"""The one kind of suite without a model, data or a scorer."""

if TYPE_CHECKING:
    Kind = str
    SuiteKind = str
else:
    Kind = Literal[*KINDS]
    SuiteKind = Literal[*KINDS, QUADRATIC]


def label_key(value: object) -> str:
    """What is left of a label without its case, spacing and a spreadsheet's ``.0``."""
    key = "_".join(unicodedata.normalize("NFKC", str(value)).casefold().split())
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", key)


def class_numbers(
    names: Sequence[str], aliases: Mapping[str, str], skipped: Sequence[str]
) -> dict[str, int]:
    """The class of each ``label_key`` that a data set may use."""
    numbers = {label_key(name): number for number, name in enumerate(names)}
    others = {label_key(alias): numbers[label_key(name)] for alias, name in aliases.items()}
    # Where numbers are names (1 to 5 stars), a stray 0 must not pass for the first class.
    numeric = any(re.fullmatch(r"-?\d+", key) for key in (*numbers, *others))
    positions = {} if numeric else {str(number): number for number in range(len(names))}
    return positions | numbers | others | dict.fromkeys(map(label_key, skipped), SKIPPED)

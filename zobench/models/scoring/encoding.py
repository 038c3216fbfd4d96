"""Turning examples into token ids. This needs a tokenizer and a config, but no weights."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from zobench.errors import UsageError
from zobench.models import architecture
from zobench.tasks.example import Example, Piece, Scoring
from zobench.tasks.kinds import KINDS

# The tokenizer's per-token bookkeeping is large, so long lists go through it in slices.
_TEXTS_PER_CALL = 512
_MANY_TEXTS, _MOSTLY, _MOST_LOST = 8, 0.6, 0.8  # shares of the characters
Item = TypeVar("Item", str, np.ndarray)


@dataclass(frozen=True, eq=False)
class Continuation:
    """A prompt followed by an option whose likelihood is wanted."""

    inputs: np.ndarray
    """Everything but the last token, which is only predicted."""
    option: np.ndarray
    positions: np.ndarray | None = None
    """Those in ``inputs`` that predict the option's tokens, if they are not the last."""
    number: int = 0
    """That of its row."""


@dataclass(frozen=True, eq=False)
class Row:
    """A tokenised example."""

    example: Example
    tokens: np.ndarray
    """The prompt with its special tokens."""
    position: int = 0
    """Where in ``tokens`` the label words are read."""
    words: tuple[int, ...] = ()
    """The candidates' token ids, if each is one token read at ``position``."""
    continuations: tuple[Continuation, ...] = ()
    """For a causal model, one per candidate."""
    target: Continuation | None = None
    """What the token loss trains on."""
    is_cut: bool = False
    """It was too long, and has lost some text."""
    number: int = 0
    """Its place in a batch whose examples each have their own probe."""

    def numbered(self, number: int) -> "Row":
        options = tuple(replace(each, number=number) for each in self.continuations)
        target = self.target and replace(self.target, number=number)
        return replace(self, continuations=options, target=target, number=number)


def encoded(encoder: "Encoder", examples: Sequence[Example]) -> list[Row]:
    """A refusal names the first row that has the fault."""
    try:
        return encoder.encode(examples)
    except UsageError as error:
        if len(examples) == 1 and examples[0].place:
            raise UsageError(f"{examples[0].place}: {error}") from None
        for half in (examples[: len(examples) // 2], examples[len(examples) // 2 :]):
            if len(half) < len(examples):
                encoded(encoder, half)
        raise


def without_middle(text: Item, most: int) -> tuple[Item, Item]:
    """The start and the end of a text or of its tokens, since a question may be at either."""
    if len(text) <= most:
        return text, text[:0]
    return text[: most - most // 2], text[len(text) - most // 2 :]


def largest_cap(longest: int, fits: Callable[[int], bool]) -> int:
    """The greatest length to which fields can be cut so that they fit, or 0."""
    return max(bisect_left(range(longest + 1), True, key=lambda cap: not fits(cap)) - 1, 0)


def shortened(example: Example, fits: Callable[[str], bool]) -> Example:
    """With the middle of its longest fields left out. The template's own text stays."""

    def prompt(cap: int) -> str:
        text = example.prompt
        for start, end in reversed(example.spans):
            text = text[:start] + "".join(without_middle(text[start:end], cap)) + text[end:]
        return text

    longest = max(end - start for start, end in example.spans)
    return replace(
        example, pieces=(Piece(prompt(largest_cap(longest, lambda cap: fits(prompt(cap))))),)
    )


def usable_rows(
    encode: Callable[[Sequence[Example]], list[Row]], examples: Sequence[Example]
) -> list[Row]:
    """A row that this model cannot take is an error only where a run has drawn it."""
    with suppress(UsageError):
        return encode(examples)
    rows = []
    for example in examples:
        with suppress(UsageError):
            rows += encode([example])
    return rows


class Encoder:
    """Tokenises the examples of one task for one model, as whole sentences."""

    cut_a_middle = False
    """Some row was too long, and a field has lost its middle."""
    moved_a_boundary = False
    """Some prompt's last tokens were others once its option followed."""

    def __init__(
        self,
        tokenizer: Any,
        config: Any,
        scoring: Scoring,
        bos_token_id: int | None = None,
        chat_template: bool = False,
    ) -> None:
        self.tokenizer, self.scoring = tokenizer, scoring
        self._vocabulary_size = architecture.vocabulary_size(config)
        self._specials = set(tokenizer.all_special_ids) - {tokenizer.unk_token_id}
        self._unknown = {tokenizer.unk_token_id} - {tokenizer.eos_token_id, tokenizer.bos_token_id}
        self._specials = set() if scoring.has_markers else self._specials
        by_classes = (scoring.loss, scoring.metric) == ("candidates", "accuracy")
        if not (by_classes or KINDS[scoring.kind].is_causal):
            raise self._refuse("generation and the token loss need a causal model (--suite opt).")
        self._opening, self._closing = _special_frame(tokenizer)
        self._adapt(config, bos_token_id, chat_template)

        self.max_length = scoring.max_length
        if (limit := architecture.position_limit(config)) is not None:
            generated = scoring.max_new_tokens if scoring.generates else 0
            self.max_length = min(self.max_length, limit - generated)
        self._room = self.max_length - len(self._opening) - len(self._closing)
        if self._room <= 0:
            raise self._refuse(
                f"no room is left for the prompt (max_length is {scoring.max_length} and the model "
                f"takes {limit} positions). Raise max_length or lower max_new_tokens."
            )

    def _adapt(self, config: Any, bos_token_id: int | None, chat_template: bool) -> None:
        """A subclass's chance to refuse the model, or to change what surrounds a text."""

    def encode(self, examples: Sequence[Example]) -> list[Row]:
        ids = self._tokenise(example.prompt for example in examples)
        return [
            Row(
                each,
                self._fitted(each, ids[each.prompt]),
                is_cut=len(ids[each.prompt]) > self._room,
            )
            for each in examples
        ]

    def _fitted(self, example: Example, ids: np.ndarray) -> np.ndarray:
        """A single text loses its end, as it would in transformers."""
        if len(ids) > self._room and len(example.spans) > 1:
            self.cut_a_middle = True
            cut = shortened(example, lambda text: len(self._plain_ids([text])[0]) <= self._room)
            ids = np.array(self._plain_ids([cut.prompt])[0])
        return self._framed(ids)

    def sentences(self, texts: Sequence[str]) -> list[np.ndarray]:
        """Each text between the model's special tokens, its tail cut to fit."""
        ids = self._tokenise(texts)
        return [self._framed(ids[text]) for text in texts]

    def _framed(self, ids: np.ndarray) -> np.ndarray:
        if not len(sentence := join(self._opening, ids[: self._room], self._closing)):
            raise self._refuse("a text has no tokens. Remove the empty row.")
        return sentence

    def _tokenise(self, texts: Iterable[str]) -> dict[str, np.ndarray]:
        distinct, ids = list(dict.fromkeys(texts)), {}
        for start in range(0, len(distinct), _TEXTS_PER_CALL):
            some = distinct[start : start + _TEXTS_PER_CALL]
            for text, tokens in zip(some, self._plain_ids(some), strict=True):
                if not self._specials.isdisjoint(tokens):
                    tokens = [part for token in tokens for part in self._spelled_out(token)]
                ids[text] = np.array(tokens, dtype=np.int32)
                self._require_embeddings(ids[text])
        self._require_known(ids)
        return ids

    def _require_known(self, ids: dict[str, np.ndarray]) -> None:
        """Refuse a text that is all but lost, or many that are mostly lost."""
        lost, sizes = {}, {text: len("".join(text.split())) for text in ids}
        for text, tokens in ids.items():
            if not self._unknown.isdisjoint(tokens.tolist()):
                known = self._text(tokens[tokens != self.tokenizer.unk_token_id])
                lost[text] = sizes[text] - len("".join(known.split()))
        worst = max(lost, key=lambda text: lost[text] / max(sizes[text], 1), default="")
        are_many = len(ids) >= _MANY_TEXTS and sum(lost.values()) > _MOSTLY * sum(sizes.values())
        if are_many or (worst and lost[worst] > _MOST_LOST * sizes[worst]):
            raise self._refuse(
                f"{quote(worst)} becomes mostly unknown tokens in this model's vocabulary. Remove "
                "such text, or choose a --model for its language."
            )

    def _require_embeddings(self, tokens: np.ndarray) -> None:
        if len(tokens) and tokens.max() >= self._vocabulary_size:
            raise self._refuse(
                f"the tokenizer gives id {tokens.max()}, but the model has only "
                f"{self._vocabulary_size} embeddings. Save it with its own tokenizer."
            )

    def _plain_ids(self, texts: list[str]) -> list[list[int]]:
        return self.tokenizer(
            texts,
            add_special_tokens=False,
            split_special_tokens=not self.scoring.has_markers,
            return_attention_mask=False,
            verbose=False,
        )["input_ids"]

    def _spelled_out(self, token: int) -> list[int]:
        """Unigram vocabularies match ``</s>`` as an ordinary piece, even when told to split it."""
        if token not in self._specials:
            return [token]
        text = self.tokenizer.convert_ids_to_tokens(token)
        return [part for half in self._plain_ids([text[:1], text[1:]]) for part in half]

    def _text(self, tokens: np.ndarray) -> str:
        return self.tokenizer.decode(tokens.tolist(), clean_up_tokenization_spaces=False)

    def _refuse(self, problem: str) -> UsageError:
        return UsageError(f"Task {self.scoring.task}: {problem}")


def _special_frame(tokenizer: Any) -> tuple[list[int], list[int]]:
    """The ids that the tokenizer puts before and after a text."""
    framed = tokenizer("a", return_special_tokens_mask=True)
    ids, added = framed["input_ids"], framed["special_tokens_mask"]
    if 0 not in added:
        raise UsageError("The model's tokenizer has no vocabulary. Save or download it again.")
    return ids[: added.index(0)], ids[len(ids) - added[::-1].index(0) :]


def join(*parts: Any) -> np.ndarray:
    return np.concatenate(parts, dtype=np.int32, casting="unsafe")


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")

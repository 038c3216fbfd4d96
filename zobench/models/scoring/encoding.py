"""Turning examples into token ids. This needs a tokenizer and a config, but no weights."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from zobench.errors import UsageError
from zobench.models import architecture
from zobench.models.scoring.chat import ChatFrame
from zobench.tasks.example import Example, Scoring

# The tokenizer's per-token bookkeeping is large, so long lists go through it in slices.
_TEXTS_PER_CALL = 512

Pair = tuple[str, str]
"""A prompt and an option."""


@dataclass(frozen=True, eq=False)
class Continuation:
    """A prompt followed by an option whose likelihood is wanted."""

    inputs: np.ndarray
    """Everything but the last token, which is only predicted."""
    option: np.ndarray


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
    """Tokenises the examples of one task for one model."""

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
        if scoring.kind != "causal" and (scoring.loss, scoring.metric) != (
            "candidates",
            "accuracy",
        ):
            raise self._refuse("generation and the token loss need a causal model (--suite opt).")
        if scoring.kind == "masked" and tokenizer.mask_token_id is None:
            raise self._refuse("the tokenizer has no mask token. Choose another --model.")

        self._opening, self._closing = _special_frame(tokenizer)
        self.chat = ChatFrame(tokenizer) if chat_template else None
        if self.chat:
            self._specials |= set(self.chat.markers.values()) - {tokenizer.unk_token_id}
            # A space before the user's text belongs to its first token.
            frame = [self.chat.before.rstrip(" "), self.chat.after]
            self._opening, self._closing = self._marked_ids(frame)
        elif scoring.kind == "causal":
            self._closing = []
            if bos_token_id is not None:
                if not 0 <= bos_token_id < self._vocabulary_size:
                    raise UsageError(
                        f"bos_token_id must be from 0 to {self._vocabulary_size - 1} for this "
                        f"model, not {bos_token_id}."
                    )
                self._opening = [bos_token_id]
            elif config.model_type == "opt":
                self._opening = [0]  # as in the MeZO and ConMeZO experiments; OPT's own is 2

        self.max_length = scoring.max_length
        if (limit := architecture.position_limit(config)) is not None:
            generated = scoring.max_new_tokens if scoring.metric == "f1" else 0
            self.max_length = min(self.max_length, limit - generated)
        if self.max_length <= len(self._opening) + len(self._closing):
            raise self._refuse(
                f"no room is left for the prompt (max_length is {scoring.max_length} and the model "
                f"takes {limit} positions). Raise max_length or lower max_new_tokens."
            )

    def encode(self, examples: Sequence[Example]) -> list[Row]:
        if self.scoring.kind == "causal":
            return self._causal_rows(examples)
        if self.scoring.kind == "masked":
            return self._masked_rows(examples)
        sentences = self.sentences([example.prompt for example in examples])
        return [Row(example, ids) for example, ids in zip(examples, sentences, strict=True)]

    def sentences(self, texts: Sequence[str]) -> list[np.ndarray]:
        """Each text between the model's special tokens, its tail cut to fit."""
        ids = self._tokenise(texts)
        room = self.max_length - len(self._opening) - len(self._closing)
        sentences = [_join(self._opening, ids[text][:room], self._closing) for text in texts]
        if not all(map(len, sentences)):
            raise self._refuse("a text has no tokens. Remove the empty row.")
        return sentences

    def _masked_rows(self, examples: Sequence[Example]) -> list[Row]:
        ids = self._tokenise(piece.text for example in examples for piece in example.pieces)
        label_sets = dict.fromkeys(example.candidates for example in examples)
        words = {candidates: self._label_words(candidates) for candidates in label_sets}
        mask = [self.tokenizer.mask_token_id]
        rows = []
        for example in examples:
            masks = [index for index, piece in enumerate(example.pieces) if piece.is_mask]
            if len(masks) != 1:
                raise self._refuse(f"the template needs exactly one mask, but has {len(masks)}.")
            parts = [mask if p.is_mask else ids[p.text][: p.max_tokens] for p in example.pieces]
            position = len(self._opening) + sum(map(len, parts[: masks[0]]))
            if position >= self.max_length:
                raise self._refuse(
                    f"the mask is token {position + 1} of {_quote(example.prompt)} and is lost "
                    f"when the row is cut to {self.max_length} tokens. Cap the text before the "
                    "mask, or raise max_length as far as the model allows."
                )
            tokens = _join(self._opening, *parts, self._closing)[: self.max_length]
            rows.append(Row(example, tokens, position, words[example.candidates]))
        return rows

    def _label_words(self, candidates: tuple[str, ...]) -> tuple[int, ...]:
        ids = self._tokenise(candidates)
        words: dict[int, str] = {}
        for word in candidates:
            if len(ids[word]) != 1 or ids[word][0] == self.tokenizer.unk_token_id:
                pieces = self.tokenizer.convert_ids_to_tokens(ids[word].tolist())
                raise self._refuse(
                    f"the label word {word!r} is not one token of this model's vocabulary: it "
                    f"becomes {pieces}. Choose another label word or another --model."
                )
            token = int(ids[word][0])
            if token in words:
                raise self._refuse(
                    f"the label words {words[token]!r} and {word!r} are the same token. "
                    "Choose different words."
                )
            words[token] = word
        return tuple(words)

    def _causal_rows(self, examples: Sequence[Example]) -> list[Row]:
        pairs = dict.fromkeys(
            (example.prompt, option)
            for example in examples
            for option in ("", *example.candidates, example.target or "")
        )
        if self.chat:
            ids = self._conversations(self.chat, list(pairs))
        else:
            texts = self._tokenise(_trim(prompt + option) for prompt, option in pairs)
            ids = {(prompt, option): texts[_trim(prompt + option)] for prompt, option in pairs}
        return [self._causal_row(example, ids) for example in examples]

    def _conversations(self, chat: ChatFrame, pairs: list[Pair]) -> dict[Pair, np.ndarray]:
        ids = {}
        for prompt, option in pairs:
            before, shown, after, reply = chat.parts(_trim(prompt), option)
            if chat.has_marker(shown) or chat.has_marker(reply):
                stretches = chat.stretches(shown, reply)
                plain = self._tokenise(each for each in stretches if isinstance(each, str))
                tokens = _join(*(plain[e] if isinstance(e, str) else [e] for e in stretches))
            else:
                # Whole, as in the model's training: a stretch by itself can gain a leading space.
                tokens = _join(*self._marked_ids([before + shown + after + reply]))
            self._require_embeddings(tokens)
            ids[prompt, option] = tokens
        return ids

    def _causal_row(self, example: Example, ids: dict[Pair, np.ndarray]) -> Row:
        prompt = ids[example.prompt, ""]
        if not len(prompt) and not self._opening:
            raise self._refuse(
                "a prompt is empty and this model has no BOS token to predict from. "
                "Remove the row or set bos_token_id."
            )

        def continued(option: str) -> Continuation:
            whole = ids[example.prompt, option]
            count, tokens = len(whole) - len(prompt), self._fit_from_left(whole)
            if count < 1:
                raise self._refuse(
                    f"{_quote(option)} adds no token to the prompt {_quote(example.prompt)}. "
                    "It must not be empty, and should start with a space."
                )
            frame = len(self._opening) + len(self._closing) if self.chat else 0
            if count >= len(tokens) or count + frame >= self.max_length:
                raise self._refuse(
                    f"{_quote(option)} has {count} tokens, which leaves no room for a prompt "
                    f"within {self.max_length}. Raise max_length as far as the model allows."
                )
            return Continuation(tokens[:-1], tokens[-count:])

        options = tuple(map(continued, example.candidates))
        target = None
        if self.scoring.loss == "tokens":
            if example.target is None:
                raise self._refuse(f"the row {_quote(example.prompt)} has no answer to train on.")
            known = dict(zip(example.candidates, options, strict=True))
            target = known.get(example.target) or continued(example.target)
        if options and all(
            len(each.option) == 1 and np.array_equal(each.inputs, options[0].inputs)
            for each in options
        ):
            shared, words = options[0].inputs, tuple(int(each.option[0]) for each in options)
            return Row(example, shared, len(shared) - 1, words, options, target)
        return Row(example, self._fit_from_left(prompt), continuations=options, target=target)

    def _fit_from_left(self, ids: np.ndarray) -> np.ndarray:
        if self.chat and len(ids) <= self.max_length:
            return ids  # a conversation comes with its opening
        return _join(self._opening, ids[-(self.max_length - len(self._opening)) :])

    def _tokenise(self, texts: Iterable[str]) -> dict[str, np.ndarray]:
        distinct, ids = list(dict.fromkeys(texts)), {}
        for start in range(0, len(distinct), _TEXTS_PER_CALL):
            some = distinct[start : start + _TEXTS_PER_CALL]
            for text, tokens in zip(some, self._plain_ids(some), strict=True):
                if not self._specials.isdisjoint(tokens):
                    tokens = [part for token in tokens for part in self._spelled_out(token)]
                ids[text] = np.array(tokens, dtype=np.int32)
                self._require_embeddings(ids[text])
        return ids

    def _require_embeddings(self, tokens: np.ndarray) -> None:
        if len(tokens) and tokens.max() >= self._vocabulary_size:
            raise self._refuse(
                f"the tokenizer gives id {tokens.max()}, but the model has only "
                f"{self._vocabulary_size} embeddings. Save it with its own tokenizer."
            )

    def _marked_ids(self, texts: list[str]) -> list[list[int]]:
        """For a chat template's own text, in which special tokens are real."""
        options = {"add_special_tokens": False, "split_special_tokens": False, "verbose": False}
        return self.tokenizer(texts, **options)["input_ids"]

    def _plain_ids(self, texts: list[str]) -> list[list[int]]:
        return self.tokenizer(
            texts,
            add_special_tokens=False,
            split_special_tokens=True,
            return_attention_mask=False,
            verbose=False,
        )["input_ids"]

    def _spelled_out(self, token: int) -> list[int]:
        """Unigram vocabularies match ``</s>`` as an ordinary piece, even when told to split it."""
        if token not in self._specials:
            return [token]
        text = self.tokenizer.convert_ids_to_tokens(token)
        return [part for half in self._plain_ids([text[:1], text[1:]]) for part in half]

    def _refuse(self, problem: str) -> UsageError:
        return UsageError(f"Task {self.scoring.task}: {problem}")


def _special_frame(tokenizer: Any) -> tuple[list[int], list[int]]:
    """The ids that the tokenizer puts before and after a text."""
    framed = tokenizer("a", return_special_tokens_mask=True)
    ids, added = framed["input_ids"], framed["special_tokens_mask"]
    if 0 not in added:
        raise UsageError("The model's tokenizer has no vocabulary. Save or download it again.")
    return ids[: added.index(0)], ids[len(ids) - added[::-1].index(0) :]


def _join(*parts: Any) -> np.ndarray:
    return np.concatenate(parts, dtype=np.int32, casting="unsafe")


def _trim(text: str) -> str:
    return text.lstrip().rstrip(" ")


def _quote(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")

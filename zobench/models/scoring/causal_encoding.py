"""Tokenising a prompt and its continuations for a causal model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from zobench.errors import UsageError
from zobench.models.scoring.chat import ChatFrame
from zobench.models.scoring.encoding import Continuation, Encoder, Row, join, quote, shortened
from zobench.tasks.example import Example, Piece

Pair = tuple[str, str]
"""A prompt and an option."""
_MOST_SPLIT = 8  # tokens that a prompt may gain when an option follows


class CausalEncoder(Encoder):
    def _adapt(self, config: Any, bos_token_id: int | None, chat_template: bool) -> None:
        tokenizer = self.tokenizer
        self.chat = ChatFrame(tokenizer) if chat_template else None
        if self.chat:
            self._specials |= set(self.chat.markers.values()) - {tokenizer.unk_token_id}
            # A space before the user's text belongs to its first token.
            frame = [self.chat.before.rstrip(" "), self.chat.after]
            self._opening, self._closing = self._marked_ids(frame)
        else:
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

    def encode(self, examples: Sequence[Example]) -> list[Row]:
        ids, rows = self._pairs(examples), []
        for example in examples:
            if example.spans and not self._fits(example, ids):
                cut = shortened(example, partial(self._fits_with, example))
                row, self.cut_a_middle = self._causal_row(cut, self._pairs([cut])), True
                rows.append(replace(row, example=example, is_cut=True))
            else:
                rows.append(self._causal_row(example, ids))
        return rows

    def _fits(self, example: Example, ids: dict[Pair, np.ndarray]) -> bool:
        options = (*example.candidates, example.target or "")
        longest = max(len(ids[example.prompt, option]) for option in options)
        added = len(self._opening) * (not self.chat) + bool(
            example.target and self.scoring.stop == ()
        )
        return longest + added <= self.max_length

    def _fits_with(self, example: Example, prompt: str) -> bool:
        other = replace(example, pieces=(Piece(prompt),))
        return self._fits(other, self._pairs([other]))

    def _pairs(self, examples: Sequence[Example]) -> dict[Pair, np.ndarray]:
        pairs = dict.fromkeys(
            (example.prompt, option)
            for example in examples
            for option in ("", *example.candidates, example.target or "")
        )
        if self.chat:
            return self._conversations(self.chat, list(pairs))
        texts = self._tokenise(_trim(prompt + option) for prompt, option in pairs)
        return {pair: self._unopened(texts[_trim("".join(pair))]) for pair in pairs}

    def _unopened(self, ids: np.ndarray) -> np.ndarray:
        """A text that is already formatted may bring the opening itself."""
        count = len(self._opening)
        return ids[count:] if ids[:count].tolist() == self._opening else ids

    def _conversations(self, chat: ChatFrame, pairs: list[Pair]) -> dict[Pair, np.ndarray]:
        ids = {}
        for prompt, option in pairs:
            before, shown, after, reply = chat.parts(_trim(prompt), option)
            if not self.scoring.has_markers and (chat.has_marker(shown) or chat.has_marker(reply)):
                stretches = chat.stretches(shown, reply)
                plain = self._tokenise(each for each in stretches if isinstance(each, str))
                tokens = join(*(plain[e] if isinstance(e, str) else [e] for e in stretches))
            else:
                # Whole, as in the model's training: a stretch by itself can gain a leading space.
                tokens = join(*self._marked_ids([before + shown + after + reply]))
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
            if self.scoring.stop == ():  # only the end token can then teach it to stop
                whole = join(whole, [end for end in self._end_token if end != whole[-1]])
            count, tokens = len(whole) - self._boundary(prompt, whole), self._fit_from_left(whole)
            if count < 1:
                raise self._refuse(
                    f"{quote(option)} adds no token to the prompt {quote(example.prompt)}. "
                    "It must not be empty, and should start with a space."
                )
            frame = len(self._opening) + len(self._closing) if self.chat else 0
            if count >= len(tokens) or count + frame >= self.max_length:
                raise self._refuse(
                    f"{quote(option)} has {count} tokens, which leaves no room for a prompt "
                    f"within {self.max_length}. Raise max_length as far as the model allows."
                )
            return Continuation(tokens[:-1], tokens[-count:])

        options = tuple(map(continued, example.candidates))
        target = None
        if self.scoring.loss == "tokens" and not self.scoring.reward:
            if example.target is None:
                raise self._refuse(f"the row {quote(example.prompt)} has no answer to train on.")
            known = dict(zip(example.candidates, options, strict=True))
            target = known.get(example.target) or continued(example.target)
        is_cut = not self._fits(example, ids)
        if options and all(
            len(each.option) == 1 and np.array_equal(each.inputs, options[0].inputs)
            for each in options
        ):
            shared, words = options[0].inputs, tuple(int(each.option[0]) for each in options)
            return Row(example, shared, len(shared) - 1, words, options, target, is_cut)
        if target is not None:  # an answer is generated after the tokens that it was trained after
            whole = ids[example.prompt, example.target or ""]
            start = whole[: self._boundary(prompt, whole)]
            if not np.array_equal(start, prompt) and self._text(start) == self._text(prompt):
                prompt = start
        return Row(example, self._fit_from_left(prompt), 0, (), options, target, is_cut)

    @property
    def _end_token(self) -> list[int]:
        ends = self.chat.end_of_turn if self.chat else {self.tokenizer.eos_token_id}
        return [token for token in ends if token is not None]

    def _boundary(self, prompt: np.ndarray, whole: np.ndarray) -> int:
        """How many tokens of ``whole`` hold nothing but the prompt's text."""
        if np.array_equal(whole[: len(prompt)], prompt):
            return len(prompt)
        # A blank line may be one token alone and two before a word, or a token may span both.
        text, shortest = self._text(prompt), min(len(prompt), len(whole))
        same = int(np.append(whole[:shortest] == prompt[:shortest], False).argmin())
        ends = range(same, min(len(whole), len(prompt) + _MOST_SPLIT) + 1)
        found = max((end for end in ends if text.startswith(self._text(whole[:end]))), default=same)
        self.moved_a_boundary |= found != len(prompt)
        return found

    def _fit_from_left(self, ids: np.ndarray) -> np.ndarray:
        if self.chat and len(ids) <= self.max_length:
            return ids  # a conversation comes with its opening
        return join(self._opening, ids[-(self.max_length - len(self._opening)) :])

    def _marked_ids(self, texts: list[str]) -> list[list[int]]:
        """For a chat template's own text, in which special tokens are real."""
        options = {"add_special_tokens": False, "split_special_tokens": False, "verbose": False}
        return self.tokenizer(texts, **options)["input_ids"]


def _trim(text: str) -> str:
    return text.lstrip().rstrip(" ")

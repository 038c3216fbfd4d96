"""Scoring with a masked model: the label words' logits at the mask."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from zobench.models.scoring.encoding import Encoder, Row, join, largest_cap, quote, without_middle
from zobench.models.scoring.scorer import WordScorer
from zobench.tasks.example import Example


class MaskedEncoder(Encoder):
    def _adapt(self, config: Any, bos_token_id: int | None, chat_template: bool) -> None:
        if self.tokenizer.mask_token_id is None:
            raise self._refuse("the tokenizer has no mask token. Choose another --model.")

    def encode(self, examples: Sequence[Example]) -> list[Row]:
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
            if is_cut := bool(example.spans) and sum(map(len, parts)) > self._room:
                parts, self.cut_a_middle = self._within_room(parts), True
            position = len(self._opening) + sum(map(len, parts[: masks[0]]))
            if position >= self.max_length:
                raise self._refuse(
                    f"the mask is token {position + 1} of {quote(example.prompt)} and is lost "
                    f"when the row is cut to {self.max_length} tokens. Cap the text before the "
                    "mask, or raise max_length as far as the model allows."
                )
            whole = join(self._opening, *parts, self._closing)
            tokens, is_cut = whole[: self.max_length], is_cut or len(whole) > self.max_length
            rows.append(Row(example, tokens, position, words[example.candidates], is_cut=is_cut))
        return rows

    def _within_room(self, parts: list[Any]) -> list[Any]:
        lengths = np.array(list(map(len, parts)))
        cap = largest_cap(lengths.max(), lambda cap: lengths.clip(max=cap).sum() <= self._room)
        return [join(*without_middle(np.array(part), max(cap, 1))) for part in parts]

    def _label_words(self, candidates: tuple[str, ...]) -> tuple[int, ...]:
        ids = dict(zip(candidates, map(np.array, self._plain_ids([*candidates])), strict=True))
        for each in ids.values():
            self._require_embeddings(each)
        words: dict[int, str] = {}
        for word in candidates:
            # SentencePiece starts every text with a space, also in a script that has none.
            if (
                not word.startswith(" ")
                and len(ids[word]) == 2
                and not self._text(ids[word][:1]).strip()
            ):
                ids[word] = ids[word][1:]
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


class MaskedScorer(WordScorer):
    encoder_class = MaskedEncoder

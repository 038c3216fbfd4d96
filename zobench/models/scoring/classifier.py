"""Scoring without a prompt: the logits of a model's classification head."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from zobench.models.adapters.head import columns_of
from zobench.models.scoring.encoding import Encoder, Row, join
from zobench.models.scoring.scorer import WordScorer
from zobench.tasks.example import Example


class ClassifierEncoder(Encoder):
    def _adapt(self, config: Any, bos_token_id: int | None, chat_template: bool) -> None:
        self._columns = columns_of(config, self.scoring.classes)
        pair = self.tokenizer("a", "a", return_special_tokens_mask=True)
        added = zip(pair["input_ids"], pair["special_tokens_mask"], strict=True)
        specials = [token for token, is_added in added if is_added]
        between = specials[len(self._opening) : len(specials) - len(self._closing)]
        self._separator = between or self._plain_ids(["\n"])[0]

    def encode(self, examples: Sequence[Example]) -> list[Row]:
        ids = self._tokenise(piece.text for example in examples for piece in example.pieces)
        rows = []
        for example in examples:
            text, *second = (ids[piece.text] for piece in example.pieces)
            length = len(text)
            if second:
                length += len(self._separator) + len(second[0])
                text = self._paired(text, second[0])
            is_cut = length > self._room
            rows.append(Row(example, self._fitted(example, text), 0, self._columns, is_cut=is_cut))
        return rows

    def _paired(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The longer one loses its end first."""
        room = max(self._room - len(self._separator), 0)
        first = first[: max(room - len(second), room // 2)]
        return join(first, self._separator, second[: room - len(first)])


class ClassifierScorer(WordScorer):
    encoder_class = ClassifierEncoder

"""Scoring with an encoder that has no head: by similarity to descriptions of the classes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from zobench.models.architecture import pooling_of
from zobench.models.fast.forward import Forward, Prepared
from zobench.models.fast.packing import on_device
from zobench.models.fast.self_check import Request
from zobench.models.scoring.encoding import Encoder, Row
from zobench.models.scoring.scorer import Columns, Scorer
from zobench.tasks.example import Example

COSINE_SCALE = 20.0


class SimilarityScorer(Scorer):
    """Logits are 20 × the cosine of the pooled text and each description's fixed embedding.

    A description is embedded by ``reference`` when ``encode`` first meets it, and never again.
    """

    def __init__(
        self, forward: Forward, encoder: Encoder, reference: Forward | None = None
    ) -> None:
        super().__init__(forward, encoder, reference)
        self._descriptions: dict[str, Tensor] = {}

    @torch.no_grad()
    def encode(self, examples: Sequence[Example]) -> list[Row]:
        texts = dict.fromkeys(text for example in examples for text in example.candidates)
        new = [text for text in texts if text not in self._descriptions]
        # One at a time, so that an embedding does not depend on which others came with it.
        for text, tokens in zip(new, self.encoder.sentences(new), strict=True):
            embedding = embeddings_of(self._reference, [tokens])()[0]
            self._descriptions[text] = COSINE_SCALE * embedding.to(self.forward.device)
        return super().encode(examples)

    def _prepare_scores(self, rows: Sequence[Row]) -> Prepared:
        texts, columns = Columns.of([row.example.candidates for row in rows], self.forward.device)
        descriptions = torch.stack([self._descriptions[text] for text in texts], dim=1)
        embeddings = embeddings_of(
            self.forward, [row.tokens for row in rows], [row.number for row in rows]
        )
        return lambda: columns.select(embeddings() @ descriptions)

    def _requests(self, rows: Sequence[Row]) -> list[Request]:
        return [_every_token([row.tokens for row in rows])]


def _every_token(sequences: Sequence[np.ndarray]) -> Request:
    positions = [np.arange(len(sequence)) for sequence in sequences]
    owners = np.repeat(np.arange(len(sequences)), [len(each) for each in positions])
    return Request(sequences, (owners, np.concatenate(positions)))


def embeddings_of(
    forward: Forward, sequences: Sequence[np.ndarray], examples: Sequence[int] | None = None
) -> Prepared:
    """Each sequence's pooled hidden state, scaled to unit length."""
    lengths = np.array([len(sequence) for sequence in sequences])
    starts, tokens = lengths.cumsum() - lengths, np.arange(lengths.sum())
    if (pooling := pooling_of(forward.module.config)) != "mean":
        tokens, starts = starts + (lengths - 1) * (pooling != "cls"), np.arange(len(starts))
    hidden = forward.prepare(*_every_token(sequences)._replace(examples=examples))
    index, offsets = on_device(tokens, forward.device), on_device(starts, forward.device)
    return lambda: normalize(embedding_bag(index, hidden().float(), offsets, mode="mean"), dim=1)

"""Scoring with a causal model: the likelihood of continuations."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, embedding_bag

from zobench.models import architecture
from zobench.models.fast.forward import Forward, Prepared
from zobench.models.fast.packing import on_device, pad
from zobench.models.fast.self_check import Request
from zobench.models.scoring.causal_encoding import CausalEncoder
from zobench.models.scoring.encoding import Continuation, Encoder, Row
from zobench.models.scoring.scorer import Prediction, WordScorer, choose

# Logits held at once. Scoring every entity of a batch of ReCoRD rows would take gigabytes.
_LOGITS_PER_PASS = {"cpu": 1 << 26, "accelerator": 1 << 28}
# The stock model reads the prompt again for each, so a check takes only the first few.
_CHECKED_OPTIONS = 2


class CausalScorer(WordScorer):
    """A candidate's score is the mean log-probability of its tokens."""

    encoder_class = CausalEncoder

    def __init__(
        self, forward: Forward, encoder: Encoder, reference: Forward | None = None
    ) -> None:
        super().__init__(forward, encoder, reference)
        logits = _LOGITS_PER_PASS["cpu" if forward.device.type == "cpu" else "accelerator"]
        self._tokens_per_pass = logits // architecture.vocabulary_size(forward.module.config)

    @torch.no_grad()
    def losses(self, rows: Sequence[Row]) -> list[float]:
        if self.scoring.loss == "candidates":
            return super().losses(rows)
        sums = self._prepare_likelihoods(targets := targets_of(rows))().tolist()
        return [-total / len(each.option) for total, each in zip(sums, targets, strict=True)]

    def _prepare_scores(self, rows: Sequence[Row]) -> Prepared:
        if all(row.words for row in rows):
            # These share one softmax normaliser, which neither the loss nor the choice depends on.
            return super()._prepare_scores(rows)
        options = [option for row in rows for option in row.continuations]
        likelihoods, arrange = self._prepare_likelihoods(options), self._arranger(rows)
        return lambda: arrange(likelihoods())

    def _prepare_loss_sum(self, rows: Sequence[Row]) -> Prepared:
        if self.scoring.loss == "candidates":
            return super()._prepare_loss_sum(rows)
        likelihoods = self._prepare_likelihoods(targets_of(rows))
        return lambda: -likelihoods().sum()

    def _measure(
        self, rows: Sequence[Row], loss: bool, score: bool
    ) -> tuple[Tensor, list[Prediction]]:
        if self.scoring.loss == "candidates" or not loss:
            return super()._measure(rows, loss, score)
        if not score:
            return self._prepare_loss_sum(rows)(), []
        # A target is usually one of the candidates, so one pass serves the loss and the choice.
        options = [option for row in rows for option in row.continuations]
        places = {option: place for place, option in enumerate(options)}
        targets = [places.setdefault(target, len(places)) for target in targets_of(rows)]
        likelihoods = self._prepare_likelihoods(list(places))()
        return -likelihoods[targets].sum(), choose(self._arranger(rows)(likelihoods)).tolist()

    def _weight(self, rows: Sequence[Row]) -> int:
        if self.scoring.loss == "candidates":
            return len(rows)
        return sum(len(target.option) for target in targets_of(rows))

    def _requests(self, rows: Sequence[Row]) -> list[Request]:
        worded = [row for row in rows if row.words]
        # A batch with one row of longer options is scored by likelihoods throughout.
        others = rows if len(worded) < len(rows) else []
        options = [each for row in others for each in row.continuations[:_CHECKED_OPTIONS]]
        options = list(dict.fromkeys(options + targets_of(rows)))
        requests = super()._requests(worded) if worded else []
        return requests + [option_request(some) for some in self._passes(options)]

    def _prepare_likelihoods(self, continuations: Sequence[Continuation]) -> Prepared:
        """The summed log-probability of each continuation's option."""
        prepared = [self._prepare_pass(some) for some in self._passes(continuations)]
        return lambda: torch.cat([likelihoods() for likelihoods in prepared])

    def _passes(self, continuations: Sequence[Continuation]) -> list[list[Continuation]]:
        passes: list[list[Continuation]] = []
        room = 0
        for each in continuations:
            if len(each.option) > room:
                passes.append([])
                room = self._tokens_per_pass
            passes[-1].append(each)
            room -= len(each.option)
        return passes

    def _prepare_pass(self, continuations: Sequence[Continuation]) -> Prepared:
        device = self.forward.device
        counts = np.array([len(each.option) for each in continuations])
        ends, tokens = counts.cumsum(), np.arange(counts.sum())
        logits = self.forward.prepare(*option_request(continuations))
        wanted = np.concatenate([each.option for each in continuations], dtype=np.int64)
        labels, index, offsets = (on_device(a, device) for a in (wanted, tokens, ends - counts))

        def likelihoods() -> Tensor:
            losses = cross_entropy(logits().float(), labels, reduction="none")
            return -embedding_bag(index, losses[:, None], offsets, mode="sum")[:, 0]

        return likelihoods

    def _arranger(self, rows: Sequence[Row]) -> Callable[[Tensor], Tensor]:
        """Turns the summed likelihoods of the rows' candidates, in order, into their scores."""
        sizes = [np.array([len(each.option) for each in row.continuations]) for row in rows]
        counts, real = pad(sizes, 1)
        places = real.cumsum().reshape(real.shape) - 1
        index, divisor, absent = (
            on_device(array, self.forward.device) for array in (places, counts, ~real)
        )
        return lambda sums: (sums[index] / divisor).masked_fill(absent, -math.inf)


def option_request(continuations: Sequence[Continuation]) -> Request:
    """The logits that predict each token of each option."""
    counts = np.array([len(each.option) for each in continuations])
    lengths = np.array([len(each.inputs) for each in continuations])
    owners = np.repeat(np.arange(len(counts)), counts)
    positions = [
        np.arange(length - count, length) if each.positions is None else each.positions
        for each, length, count in zip(continuations, lengths, counts, strict=True)
    ]
    output_positions = (owners, np.concatenate(positions))
    numbers = [each.number for each in continuations]
    return Request([each.inputs for each in continuations], output_positions, None, numbers)


def targets_of(rows: Sequence[Row]) -> list[Continuation]:
    return [row.target for row in rows if row.target is not None]

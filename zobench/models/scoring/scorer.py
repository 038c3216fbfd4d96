"""Losses, scores and predictions from tokenised rows: the part that all kinds of model share."""

import copy
import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from zobench.errors import UsageError
from zobench.models.fast.forward import Forward, Prepared
from zobench.models.fast.packing import on_device, pad
from zobench.models.fast.self_check import Request, checked_on, warn_of_dropped
from zobench.models.scoring.encoding import Encoder, Row, encoded, usable_rows
from zobench.tasks.example import GENERATING, Example, Scoring, extremes
from zobench.tasks.kinds import KINDS

Label = TypeVar("Label")
Prediction = int | str
"""The index of the chosen candidate (-1 if a score is NaN), or the generated answer."""
_BY_METRIC = dict.fromkeys(GENERATING, "answers:AnswerScorer") | {
    "token_accuracy": "text:TextScorer"
}


class Measured(NamedTuple):
    loss: float
    score: float


@dataclass(eq=False)
class Batch:
    """Rows made ready for any number of passes."""

    micro_batches: list[Sequence[Row]]
    loss_sums: list[Prepared]
    """One per micro-batch."""
    weight: int
    """What the summed loss is divided by: the number of rows, or of target tokens."""
    prepare_scores: Callable[[Sequence[Row]], Prepared]

    @cached_property
    def scores(self) -> list[Prepared]:
        """One per micro-batch, prepared when the error is first asked for."""
        return [self.prepare_scores(part) for part in self.micro_batches]

    def __len__(self) -> int:
        return sum(map(len, self.micro_batches))


class Scorer(ABC):
    """Scores one task with one model, whose current weights it reads at every call."""

    encoder_class: ClassVar[type[Encoder]] = Encoder
    generated_tokens = 0
    """By `error`, so in training."""

    def __init__(self, forward: Forward, encoder: Any, reference: Forward | None = None) -> None:
        """``reference`` is the untrained model, for a scorer that takes anything from it."""
        self._reference = reference or forward
        self.forward, self.encoder, self.scoring = forward, encoder, encoder.scoring
        self._settled = False
        self._reported: set[str] = set()

    def encode(self, examples: Sequence[Example]) -> list[Row]:
        """Until ``settle`` has been called, this also checks the shortcuts on a few of the rows."""
        rows = encoded(self.encoder, examples)
        if rows and not self._settled:
            self.forward = self._checked(extremes(rows, _length))
            new = {n: why for n, why in self.forward.dropped.items() if n not in self._reported}
            warn_of_dropped(new)
            self._reported.update(new)
        return rows

    def settle(self, examples: Sequence[Example]) -> None:
        """Check the shortcuts on these examples, and keep the outcome whatever is encoded later."""
        self.encode([row.example for row in usable_rows(self.encoder.encode, examples)])
        self._settled = True

    def through(self, forward: Forward) -> Self:
        """This scorer, settled, with another way to make the same passes."""
        other = copy.copy(self)
        other.forward, other._settled = forward, True
        return other

    def collate(
        self, rows: Sequence[Row], micro_batch_size: int | None = None, by_tokens: bool = False
    ) -> Batch:
        """``by_tokens`` lets a micro-batch hold more rows, the shorter they are."""
        if not rows:
            raise UsageError(f"Task {self.scoring.task}: a batch needs at least one row.")
        size = len(rows) if micro_batch_size is None else micro_batch_size
        parts = [rows]
        if size < len(rows):
            rising = sorted(rows, key=_length)
            if by_tokens:
                parts = [rising[part] for part in cut_by_tokens(list(map(_length, rising)), size)]
            else:
                parts = _cut(rising, size)
        loss_sums = [self._prepare_loss_sum(part) for part in parts]
        return Batch(parts, loss_sums, self._weight(rows), self._prepare_scores)

    def loss(self, batch: Batch) -> Tensor:
        """The mean loss, in float32. It is left on the device, and follows the grad mode."""
        if len(batch.loss_sums) == 1:
            return batch.loss_sums[0]() / batch.weight
        return _mean([loss_sum() for loss_sum in batch.loss_sums], batch.weight)

    @torch.enable_grad()
    def backward(self, batch: Batch) -> Tensor:
        """Add the loss's gradient to ``.grad``, one micro-batch at a time. Returns the loss."""
        sums = []
        for loss_sum in batch.loss_sums:
            total = loss_sum()
            (total / batch.weight).backward()
            sums.append(total.detach())
        return _mean(sums, batch.weight)

    @torch.no_grad()
    def error(self, batch: Batch) -> float:
        """One minus the batch's accuracy or F1. NaN if the model's outputs are."""
        chosen = torch.cat([choose(scores()) for scores in batch.scores]).tolist()
        if -1 in chosen:
            return math.nan
        return 1 - self._score([row for part in batch.micro_batches for row in part], chosen)

    @torch.no_grad()
    def losses(self, rows: Sequence[Row]) -> list[float]:
        """Each row's own loss, from one pass."""
        return cross_entropy(
            self._prepare_scores(rows)(), self._labels(rows), reduction="none"
        ).tolist()

    @torch.no_grad()
    def errors(self, rows: Sequence[Row]) -> list[float]:
        """One minus each row's score, from one pass."""
        pairs = zip(rows, self._measure(rows, loss=False, score=True)[1], strict=True)
        return [math.nan if said == -1 else 1 - self.score_of(row, said) for row, said in pairs]

    @torch.no_grad()
    def evaluate(
        self, rows: Sequence[Row], batch_size: int, *, loss: bool = True, score: bool = True
    ) -> Measured:
        """The mean loss and the task's metric. What was not asked for is NaN."""
        if not rows or not (loss or score):
            return Measured(math.nan, math.nan)
        rows = sorted(rows, key=_length)
        sums, predictions = [], []
        for part in _cut(rows, batch_size):
            total, predicted = self._measure(part, loss, score)
            sums.append(total)
            predictions += predicted
        return Measured(
            _mean(sums, self._weight(rows)).item() if loss else math.nan,
            self._score(rows, predictions) if score else math.nan,
        )

    @torch.no_grad()
    def predict(self, rows: Sequence[Row], batch_size: int) -> list[Prediction]:
        """The chosen candidate's index, or the generated answer, in the order of ``rows``."""
        found: dict[int, Prediction] = {}
        for part in _cut(sorted(range(len(rows)), key=lambda i: _length(rows[i])), batch_size):
            _, predicted = self._measure([rows[index] for index in part], loss=False, score=True)
            found.update(zip(part, predicted, strict=True))
        return [found[index] for index in range(len(rows))]

    def _checked(self, rows: Sequence[Row]) -> Forward:
        return checked_on(self.forward, self._requests(rows))

    @abstractmethod
    def _requests(self, rows: Sequence[Row]) -> list[Request]:
        """The passes from which these rows' losses and scores are computed."""

    @abstractmethod
    def _prepare_scores(self, rows: Sequence[Row]) -> Prepared:
        """(rows, candidates) float32 logits, minus infinity where a row has fewer candidates."""

    def _prepare_loss_sum(self, rows: Sequence[Row]) -> Prepared:
        scores, labels = self._prepare_scores(rows), self._labels(rows)
        return lambda: cross_entropy(scores(), labels, reduction="sum")

    def _measure(
        self, rows: Sequence[Row], loss: bool, score: bool
    ) -> tuple[Tensor, list[Prediction]]:
        """The summed loss and the predictions. What is not asked for may be left as a dummy."""
        scores = self._prepare_scores(rows)()
        total = (
            cross_entropy(scores, self._labels(rows), reduction="sum") if loss else torch.ones(0)
        )
        return total, choose(scores).tolist() if score else []

    def _weight(self, rows: Sequence[Row]) -> int:
        return len(rows)

    def _score(self, rows: Sequence[Row], predictions: Sequence[Prediction]) -> float:
        return math.fsum(map(self.score_of, rows, predictions)) / len(rows)

    def score_of(self, row: Row, prediction: Prediction) -> float:
        return float(prediction in row.example.correct)

    def _labels(self, rows: Sequence[Row]) -> Tensor:
        return on_device(np.array([row.example.correct[0] for row in rows]), self.forward.device)


def scorer_class(scoring: Scoring) -> type[Scorer]:
    target = _BY_METRIC.get(scoring.metric) or KINDS[scoring.kind].scorer
    module, _, name = target.partition(":")
    return getattr(importlib.import_module(f"{__package__}.{module}"), name)


class WordScorer(Scorer):
    """Scores candidates by their tokens' logits at one position, such as a masked model's mask."""

    def _prepare_scores(self, rows: Sequence[Row]) -> Prepared:
        words, columns = Columns.of([row.words for row in rows], self.forward.device)
        logits = self.forward.prepare(*_word_request(rows, words))
        return lambda: columns.select(logits().float())

    def _requests(self, rows: Sequence[Row]) -> list[Request]:
        return [_word_request(rows, [word for row in rows for word in row.words])]


def _word_request(rows: Sequence[Row], words: Sequence[int]) -> Request:
    output_positions = (np.arange(len(rows)), np.array([row.position for row in rows]))
    return Request(
        [row.tokens for row in rows], output_positions, words, [row.number for row in rows]
    )


@dataclass(frozen=True)
class Columns:
    """Where each row's candidates are among all the candidates of its batch."""

    index: Tensor | None = None
    absent: Tensor | None = None

    @staticmethod
    def of(
        candidates: Sequence[tuple[Label, ...]], device: torch.device
    ) -> tuple[Sequence[Label], "Columns"]:
        """All the candidates, and how to get each row's own from scores for all of them."""
        if len(set(candidates)) == 1:
            return candidates[0], Columns()
        places: dict[Label, int] = {}
        own = [[places.setdefault(each, len(places)) for each in row] for row in candidates]
        index, real = pad([np.array(row) for row in own], 0)
        return list(places), Columns(on_device(index, device), on_device(~real, device))

    def select(self, scores: Tensor) -> Tensor:
        if self.index is None or self.absent is None:
            return scores
        return scores.gather(1, self.index).masked_fill(self.absent, -math.inf)


def choose(scores: Tensor) -> Tensor:
    """Each row's best candidate, the first on a tie. A broken model gets no credit for class 0."""
    return scores.argmax(1).masked_fill(scores.isnan().any(1), -1)


def _mean(sums: list[Tensor], weight: int) -> Tensor:
    return torch.stack(sums).sum() / weight


def _length(row: Row) -> int:
    return len(row.tokens)


def _cut(items: Sequence[Label], size: int) -> list[Sequence[Label]]:
    if size < 1:
        raise UsageError(f"A batch or micro-batch size must be at least 1, not {size}.")
    return [items[start : start + size] for start in range(0, len(items), size)]


def cut_by_tokens(lengths: Sequence[int], size: int) -> list[slice]:
    """Slices of rows of rising ``lengths``, none with more padded tokens than ``size`` longest.

    Each but the last has ``size`` rows times a power of two, which keeps the shapes few.
    """
    slices, start, budget = [], 0, size * lengths[-1]

    def fits(count: int) -> bool:
        stop = min(start + count, len(lengths))
        return (stop - start) * lengths[stop - 1] <= budget

    while start < len(lengths):
        count = size
        while start + count < len(lengths) and fits(2 * count):
            count *= 2
        slices.append(slice(start, start + count))
        start += count
    return slices

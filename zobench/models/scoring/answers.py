"""Scoring what a causal model generates: against gold answers, or by a reward."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from zobench.models.fast.forward import Forward, Prepared
from zobench.models.fast.self_check import Request
from zobench.models.scoring.causal import CausalScorer
from zobench.models.scoring.encoding import Row
from zobench.models.scoring.generation import (
    Answer,
    checked_generation,
    end_tokens,
    generate,
    lone_newline,
    shared_newlines,
)
from zobench.models.scoring.scorer import Batch, Measured, Prediction
from zobench.tasks.metrics import score_of


class AnswerScorer(CausalScorer):
    """With a reward there is no gold text, and the loss is 1 minus the mean reward."""

    def error(self, batch: Batch) -> float:
        scores = [score for part in batch.micro_batches for score in self._training_scores(part)]
        return 1 - math.fsum(scores) / len(scores)

    def errors(self, rows: Sequence[Row]) -> list[float]:
        return [1 - score for score in self._training_scores(rows)]

    def _training_scores(self, rows: Sequence[Row]) -> list[float]:
        answers = self._generate(rows)
        self.generated_tokens += sum(answer.tokens for answer in answers)
        return [self.score_of(row, each.text) for row, each in zip(rows, answers, strict=True)]

    def loss(self, batch: Batch) -> Tensor:
        return torch.tensor(self.error(batch)) if self.scoring.reward else super().loss(batch)

    def evaluate(
        self, rows: Sequence[Row], batch_size: int, *, loss: bool = True, score: bool = True
    ) -> Measured:
        if not self.scoring.reward:
            return super().evaluate(rows, batch_size, loss=loss, score=score)
        reward = super().evaluate(rows, batch_size, loss=False, score=loss or score).score
        return Measured(1 - reward if loss else math.nan, reward if score else math.nan)

    def score_of(self, row: Row, prediction: Prediction) -> float:
        return score_of(str(prediction), row.example, self.scoring)

    def _prepare_loss_sum(self, rows: Sequence[Row]) -> Prepared:
        return (lambda: torch.ones(0)) if self.scoring.reward else super()._prepare_loss_sum(rows)

    def _measure(
        self, rows: Sequence[Row], loss: bool, score: bool
    ) -> tuple[Tensor, list[Prediction]]:
        total = self._prepare_loss_sum(rows)() if loss else torch.ones(0)
        return total, [answer.text for answer in self._generate(rows)] if score else []

    def _generate(self, rows: Sequence[Row]) -> list[Answer]:
        prompts, limit = [row.tokens for row in rows], self.scoring.max_new_tokens
        tokenizer = self.encoder.tokenizer
        ends, numbers = (self._stops, self.scoring.stop), [row.number for row in rows]
        return generate(
            self.forward, tokenizer, prompts, limit, *ends, numbers, self.scoring.has_markers
        )

    @cached_property
    def _stops(self) -> set[int]:
        module, tokenizer = self.forward.module, self.encoder.tokenizer
        stops = end_tokens(getattr(module, "generation_config", None), tokenizer)
        if self.scoring.stop is None:
            stops |= lone_newline(tokenizer) | shared_newlines(tokenizer, module.config)
        stops |= self.encoder.chat.end_of_turn if self.encoder.chat else set()
        size = module.get_input_embeddings().weight.shape[0]
        return {token for token in stops if 0 <= token < size}

    def _checked(self, rows: Sequence[Row]) -> Forward:
        ends = [rows[0].tokens, rows[-1].tokens]
        return checked_generation(super()._checked(rows), ends, self.scoring.max_new_tokens)

    def _requests(self, rows: Sequence[Row]) -> list[Request]:
        if not self.scoring.reward:
            return super()._requests(rows)
        ends = np.array([len(row.tokens) - 1 for row in rows])
        return [Request([row.tokens for row in rows], (np.arange(len(rows)), ends))]

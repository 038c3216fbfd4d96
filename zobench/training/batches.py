"""The rows of each step, and the loss on them that a method is given."""

import gc
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, Self, TypeVar

import torch
from numpy.random import RandomState

from zobench.estimators.core.objective import Objective
from zobench.estimators.core.trace import Trace
from zobench.kernels.torch_internals import is_out_of_memory
from zobench.suites.keys import Suite
from zobench.training.problem import Problem

Result = TypeVar("Result")


def micro_batch_size(suite: Suite) -> int:
    return min(suite.micro_batch_size or suite.batch_size, suite.batch_size)


def anchor_size(suite: Suite, train_size: int) -> int:
    return train_size if suite.anchor_size == "all" else min(suite.anchor_size, train_size)


def sizes_anchor_by_tokens(suite: Suite, device: str) -> bool:
    """Where small passes leave the device idle, unless the suite says how many rows to take.

    Another split gives other float sums, so this is part of version 2 of the arithmetic.
    """
    return device != "cpu" and suite.has_model and suite.micro_batch_size is None


class BatchOrder:
    """A function of the seed and the step alone, so that the step is the whole data position."""

    def __init__(self, train_size: int, suite: Suite, seed: int) -> None:
        self._train_size, self._batch_size, self._seed = train_size, suite.batch_size, seed
        self._steps_per_epoch = -(-train_size // suite.batch_size)
        self.anchor_size = anchor_size(suite, train_size)
        self._epoch, self._order = 0, self._shuffled(0, 0)

    def minibatch(self, step: int) -> list[int]:
        epoch, index = divmod(step, self._steps_per_epoch)
        if epoch != self._epoch:
            self._epoch, self._order = epoch, self._shuffled(0, epoch)
        return self._order[index * self._batch_size : (index + 1) * self._batch_size]

    def anchor(self, step: int) -> Sequence[int]:
        if self.anchor_size == self._train_size:
            return range(self._train_size)
        return self._shuffled(1, step)[: self.anchor_size]

    def _shuffled(self, stream: int, index: int) -> list[int]:
        if self._train_size == 1:  # seeding would cost more than the quadratic's whole step
            return [0]
        return RandomState([self._seed, stream, index]).permutation(self._train_size).tolist()


class AdaptiveBatchSize:
    """A batch size that halves whenever memory runs out."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.lost_seconds = 0.0
        """Time spent on attempts that failed."""

    def attempt(self, work: Callable[[int], Result]) -> Result:
        while True:
            start = time.perf_counter()
            try:
                return work(self.size)
            except Exception as error:
                if self.size == 1 or not is_out_of_memory(error):
                    raise
            self.size //= 2
            gc.collect()
            torch.cuda.empty_cache()
            self.lost_seconds += time.perf_counter() - start


class BatchLoss(Objective):
    """A problem's loss on ``size`` rows, which ``draw`` gives if they are ever needed.

    Each answer is given to ``record``, for replays.
    """

    def __init__(
        self,
        problem: Problem,
        draw: Callable[[], Sequence[int]],
        size: int,
        micro_batch: AdaptiveBatchSize,
        record: Callable[[float], None] = lambda loss: None,
        by_tokens: bool = False,
        watched: Callable[[], AbstractContextManager] = nullcontext,
    ) -> None:
        super().__init__(size)
        self._problem, self._draw, self._micro_batch = problem, draw, micro_batch
        self._record, self._by_tokens, self._watched = record, by_tokens, watched
        self._batch: Any = None
        self._batch_split = 0

    @classmethod
    def on(cls, problem: Problem, rows: Sequence[int], micro_batch: AdaptiveBatchSize) -> Self:
        """The loss on rows that are no step's, so that nothing is recorded."""
        return cls(problem, lambda: rows, len(rows), micro_batch)

    @cached_property
    def _rows(self) -> Sequence[int]:
        return self._draw()

    @property
    def reads_later(self) -> bool:  # type: ignore[override]
        return not next(iter(self._problem.parameters.values())).is_cpu

    def read(self, unread: Sequence[Any]) -> list[float]:
        with self._watched():
            losses = torch.stack([*unread]).tolist() if torch.is_tensor(unread[0]) else [*unread]
        for loss in losses:
            self._record(loss)
        return losses

    def _unread(self) -> torch.Tensor | float:
        return self._attempt(lambda split: self._problem.loss(self._collated(split)))

    def _loss(self) -> float:
        loss = self._attempt(lambda split: float(self._problem.loss(self._collated(split))))
        self._record(loss)
        return loss

    def _example_losses(self) -> list[float]:
        losses = self._attempt(lambda split: self._problem.losses_by_row(self._rows, split))
        for value in (len(losses), *losses):
            self._record(value)
        return losses

    def _traced_losses(self, trace: Trace) -> list[float]:
        trace.size, rows = self.size, [*self._rows] * trace.copies
        # Unless memory has forced a split, all copies share a pass.
        return self._attempt(
            lambda split: self._problem.losses_by_row(
                rows, len(rows) if split >= self.size else split, trace
            )
        )

    def _loss_with_every_input(self) -> float:
        loss = self._attempt(lambda split: self._problem.loss_with_every_input(self._rows, split))
        self._record(loss)
        return loss

    def _backward(self) -> float:
        def backward(split: int) -> float:
            for parameter in self._problem.parameters.values():
                parameter.grad = None
            return float(self._problem.backward(self._collated(split)))

        return self._attempt(backward)

    def _attempt(self, work: Callable[[int], Result]) -> Result:
        # Retrying in here, with the probe still in place, leaves the trajectory as it would be.
        with self._watched(), torch.no_grad() if torch.is_grad_enabled() else nullcontext():
            return self._micro_batch.attempt(work)

    def _collated(self, split: int) -> Any:
        if split != self._batch_split:
            self._batch = self._problem.batch(self._rows, split, self._by_tokens)
            self._batch_split = split
        return self._batch

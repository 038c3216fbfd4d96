"""The rows of each step, and the closures that an optimizer sees."""

import gc
import time
from array import array
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from numpy.random import RandomState

from zobench.kernels.torch_internals import is_out_of_memory
from zobench.suites.keys import Suite
from zobench.training.problem import Problem

Result = TypeVar("Result")
BACKWARD_PASSES = 2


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


class StoredLoss:
    """A closure that gives the next of a run's stored losses, and appends it to ``given``."""

    def __init__(
        self, stored: Sequence[float], given: array, measure: Callable[[], float] | None = None
    ) -> None:
        self._stored, self._given, self._measure = stored, given, measure
        self.passes = 0
        self.remeasured: tuple[float, float] | None = None
        """With ``measure``: the first loss, as it was stored and as it is now."""

    def __call__(self) -> float:
        loss = self._stored[len(self._given)]
        if self._measure and not self.passes:
            self.remeasured = loss, self._measure()
        self._given.append(loss)
        self.passes += 1
        return loss

    def per_example(self) -> list[float]:
        start = len(self._given)
        stored = self._stored[start : start + 1 + int(self._stored[start])]
        self._given.extend(stored)
        self.passes += 1
        return list(stored[1:])


class BatchLoss:
    """A closure over one batch. It counts its own passes, whatever the method says of itself."""

    def __init__(
        self,
        problem: Problem,
        rows: Callable[[], Sequence[int]],
        micro_batch: AdaptiveBatchSize,
        record: Callable[[float], None],
        by_tokens: bool = False,
        watched: Callable[[], AbstractContextManager] = nullcontext,
    ) -> None:
        self._problem, self._rows, self._micro_batch, self._record = (
            problem,
            rows,
            micro_batch,
            record,
        )
        self._by_tokens, self._watched = by_tokens, watched
        self._batch: Any = None
        self._batch_split = 0
        self.passes = 0

    def __call__(self) -> float:
        self.passes += 1
        # Retrying in here, with the probe still in place, leaves the trajectory as it would be.
        with self._watched():
            loss = self._micro_batch.attempt(self._loss)
        self._record(loss)
        return loss

    def per_example(self) -> list[float]:
        """They are recorded after their number."""
        losses = self._other_pass(self._problem.losses_by_row)
        for value in (len(losses), *losses):
            self._record(value)
        return losses

    def with_every_input(self) -> float:
        self._record(loss := self._other_pass(self._problem.loss_with_every_input))
        return loss

    def _other_pass(self, work: Callable[[Sequence[int], int], Result]) -> Result:
        self.passes += 1
        with self._watched(), torch.no_grad():
            return self._micro_batch.attempt(lambda split: work(self._rows(), split))

    def backward(self) -> float:
        self.passes += 1 + BACKWARD_PASSES
        with self._watched():
            return self._micro_batch.attempt(self._backward)

    def _loss(self, split: int) -> float:
        if not torch.is_grad_enabled():
            return float(self._problem.loss(self._collated(split)))
        with torch.no_grad():
            return self._loss(split)

    def _backward(self, split: int) -> float:
        for parameter in self._problem.parameters.values():
            parameter.grad = None
        return float(self._problem.backward(self._collated(split)))

    def _collated(self, split: int) -> Any:
        if split != self._batch_split:
            self._batch = self._problem.batch(self._rows(), split, self._by_tokens)
            self._batch_split = split
        return self._batch

"""What a method may ask of the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from zobench.errors import UsageError
from zobench.estimators.core.trace import Trace

Closure = Callable[[], Tensor | float]
BACKWARD_PASSES = 2
"""What a backward pass costs, in forward passes."""


class Objective(ABC):
    """The loss on a batch of ``size`` examples, at the weights as they stand.

    The public methods are all that can be asked. Each counts what it evaluates, so a method is
    charged for that whatever it says of itself. A subclass supplies the private ones.
    """

    reads_later = False
    """Whether `unread` saves waiting for a device."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.passes = 0
        """The forward passes over the batch so far."""

    @property
    def examples(self) -> int:
        """How many examples have been evaluated."""
        return self.passes * self.size

    def __call__(self) -> Any:
        """The mean loss."""
        self.passes += 1
        return self._loss()

    def unread(self) -> Any:
        """The mean loss, in a form that only `read` takes."""
        self.passes += 1
        return self._unread()

    def read(self, unread: Sequence[Any]) -> list[float]:
        return [float(each) for each in unread]

    def example_losses(self) -> Tensor | Sequence[float]:
        """Each example's own loss."""
        self.passes += 1
        return self._example_losses()

    def traced_losses(self, trace: Trace) -> Tensor:
        """Each example's loss in each of the trace's copies, telling it whose each token is."""
        self.passes += trace.copies
        with trace.active():
            return torch.as_tensor(self._traced_losses(trace), dtype=torch.float64)

    def loss_with_every_input(self) -> Any:
        """The mean loss, from a pass that gives each layer every token and no padding."""
        self.passes += 1
        return self._loss_with_every_input()

    def backward(self) -> float:
        """The mean loss, with its gradient left in ``.grad``. Only first-order rows ask for it."""
        self.passes += 1 + BACKWARD_PASSES
        return self._backward()

    @abstractmethod
    def _loss(self) -> Any: ...

    def _unread(self) -> Any:
        return self._loss()

    def _example_losses(self) -> Tensor | Sequence[float]:
        return self._loss()

    def _traced_losses(self, trace: Trace) -> Tensor | Sequence[float]:
        """A pass for each copy, where the batch cannot be repeated within one."""
        found = []
        for copy in range(trace.copies):
            trace.expect_unknown(copy)
            found.append(torch.as_tensor(self._example_losses()).flatten())
        return torch.cat(found)

    def _loss_with_every_input(self) -> Any:
        return self._loss()

    def _backward(self) -> float:
        raise UsageError("This loss has no gradient to give.")


class ClosureObjective(Objective):
    """A user's closure, which answers every question in its one way. Its batch counts as one."""

    def __init__(self, closure: Closure) -> None:
        super().__init__(1)
        self._closure = closure

    def _loss(self) -> Any:
        return self._closure()

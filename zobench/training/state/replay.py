"""Rebuilding a run's weights and state from its losses, without the model's forward passes."""

import math
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from zobench.errors import StepError, ZobenchError
from zobench.estimators.core.objective import Objective
from zobench.executors.context import Context, Interrupted, ProgressUpdate
from zobench.training.batches import BatchLoss
from zobench.training.machine import describe_hardware
from zobench.training.movement import WeightSample
from zobench.training.trainer import Trainer

# Far beyond rounding, also in half precision.
_OTHER_LOSS = {"rel_tol": 0.05, "abs_tol": 0.01}
_STEPS_PER_REPORT = 25


class ReplayError(ZobenchError):
    """Replaying a run did not give its weights."""


@dataclass(frozen=True)
class Replay:
    """The losses of a run's first ``steps`` steps, and any sample of the weights after them."""

    losses: Sequence[float]
    steps: int
    weights: WeightSample | None = None
    hardware: str = ""


class _StoredLoss(Objective):
    """Answers with the next of the stored losses, and appends what it has read to ``given``."""

    def __init__(self, stored: Sequence[float], given: array, size: int = 1) -> None:
        super().__init__(size)
        self._stored, self._given = stored, given
        self.measure: Callable[[], float] | None = None
        self.remeasured: tuple[float, float] | None = None
        """The first loss as it was stored, and as ``measure`` finds it now."""

    def _loss(self) -> float:
        loss = self._stored[len(self._given)]
        if self.measure and self.passes == 1:
            self.remeasured = loss, self.measure()
        self._given.append(loss)
        return loss

    def _example_losses(self) -> list[float]:
        start = len(self._given)
        stored = self._stored[start : start + 1 + int(self._stored[start])]
        self._given.extend(stored)
        return list(stored[1:])


class Replayer:
    """Takes an optimizer through a replay."""

    def __init__(self, replay: Replay, optimizer: Any) -> None:
        self._replay, self._optimizer, self._given = replay, optimizer, array("d")
        self._steps = 0

    @property
    def finished(self) -> bool:
        return self._steps >= self._replay.steps

    def finish(self, context: Context) -> None:
        while not self.finished:
            if context.should_stop():
                raise Interrupted
            if (step := self._steps) % _STEPS_PER_REPORT == 0:
                text = f"rebuilding step {step:,} of {self._replay.steps:,} from losses"
                context.report(ProgressUpdate(None, text))
            self.step()

    def step(self) -> float:
        """Take the next step, and return its training loss."""
        stored = _StoredLoss(self._replay.losses, self._given)
        return self._step_on(stored, stored)

    def _step_on(self, closure: Objective, anchor: Objective) -> float:
        self._steps += 1
        try:
            return float(self._optimizer.step(closure, anchor=anchor))
        except StepError as error:
            raise ReplayError("the method asks for more losses than it did then") from error


class RunReplayer(Replayer):
    """A replay after which training goes on. It counts the steps, and checks where they arrive."""

    def __init__(self, replay: Replay, trainer: Trainer) -> None:
        super().__init__(replay, trainer.optimizer)
        self._trainer, self._given, self._steps = trainer, trainer.losses, trainer.costs.steps
        self.warning = ""
        """What to say after the last step, if this processor rounds differently."""

    def step(self) -> float:
        replay, trainer = self._replay, self._trainer
        rows, anchored = trainer.order.minibatch(self._steps), self._optimizer.needs_anchor()
        closure = _StoredLoss(replay.losses, self._given, len(rows))
        anchor = _StoredLoss(replay.losses, self._given, trainer.order.anchor_size)
        if self._steps + 1 == replay.steps:
            closure.measure = BatchLoss.on(trainer.problem, rows, trainer.micro_batch)
        loss = self._step_on(closure, anchor)
        trainer.enter(anchored, closure, anchor, 0.0)
        if self.finished:
            self._verify(closure.remeasured)
        return loss

    def _verify(self, remeasured: tuple[float, float] | None) -> None:
        replay, trainer = self._replay, self._trainer
        if len(trainer.losses) != len(replay.losses):
            raise ReplayError("the method asks for fewer losses than it did then")
        differing = []
        if replay.weights and replay.weights != trainer.movement.sample():
            if not trainer.movement.is_near(replay.weights, replay.steps):
                raise ReplayError("they lead to other weights")
            differing.append("the rebuilt weights")
        if remeasured and remeasured[0] != remeasured[1]:
            then, now = remeasured
            # A metric jumps when one row crosses a tie.
            if trainer.objective == "loss" and not math.isclose(then, now, **_OTHER_LOSS):
                raise ReplayError(f"a loss that was {then:.4g} is now {now:.4g}")
            differing.append("the losses")
        if differing:
            here = describe_hardware(trainer.device)
            # Virtual machines give one name to several generations of processor.
            move = (
                f"to another machine or installation (also {here})"
                if here == replay.hardware
                else f"from {replay.hardware} to {here}"
            )
            self.warning = (
                f"At step {replay.steps} the run went {move}, where {' and '.join(differing)} are "
                "rounded differently. It is the same run, but not bit for bit."
            )

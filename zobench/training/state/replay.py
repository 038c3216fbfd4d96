"""Rebuilding a run's weights and state from its losses, without the model's forward passes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from zobench.errors import StepError, ZobenchError
from zobench.training.device.machine import describe_hardware
from zobench.training.movement import WeightSample
from zobench.training.trainer import Trainer

# Far beyond rounding, also in half precision.
_OTHER_LOSS = {"rel_tol": 0.05, "abs_tol": 0.01}


class ReplayError(ZobenchError):
    """Replaying a run did not give its weights."""


@dataclass(frozen=True)
class Replay:
    """The losses of a run's first ``steps`` steps, and the weights to which they led."""

    losses: Sequence[float]
    steps: int
    weights: WeightSample | None
    """None where none was stored."""
    hardware: str


class Replayer:
    """Takes a trainer through a replay, and checks where it arrives."""

    def __init__(self, replay: Replay, trainer: Trainer) -> None:
        self._replay, self._trainer = replay, trainer
        self.warning = ""
        """Set after the last step, if this processor rounds differently."""

    @property
    def finished(self) -> bool:
        return self._trainer.costs.steps >= self._replay.steps

    def step(self) -> float:
        """Returns the training loss."""
        replay, trainer = self._replay, self._trainer
        is_last = trainer.costs.steps + 1 == replay.steps
        try:
            loss, remeasured = trainer.replay_step(replay.losses, remeasure=is_last)
        except StepError as error:
            raise ReplayError("the method asks for more losses than it did then") from error
        if is_last:
            self._verify(remeasured)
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

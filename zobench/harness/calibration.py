"""The first job of a command: what the workers are, and how fast each task runs on them."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from zobench import registry
from zobench.atomic import atomic_path
from zobench.errors import UsageError
from zobench.executors.context import Context, Interrupted
from zobench.training import machine
from zobench.training.batches import is_out_of_memory
from zobench.training.folder import OutputFolder, device_to_ourselves
from zobench.training.problem import build_problem, load_model
from zobench.training.run_spec import Setup, digest
from zobench.training.trainer import Trainer

# Enough steps to average over batch lengths, unless that would take long.
_LEAST_SECONDS, _ENOUGH_STEPS, _MOST_SECONDS, _LEAST_STEPS = 1.0, 30, 10.0, 3


@dataclass(frozen=True)
class Speed:
    seconds_per_example: float
    """Of one forward pass. It only feeds the estimate of the time left."""
    seconds_per_step: float | None = None
    """ConMeZO's, if a wall-clock limit was derived from it."""


@dataclass(frozen=True)
class Calibration:
    device: str
    hardware: str
    speeds: dict[str, Speed]


@dataclass(frozen=True)
class CalibrationJob:
    setups: list[Setup]
    """One for each task."""
    folder: OutputFolder
    store: bool

    def __call__(self, context: Context) -> Calibration:
        suite = self.setups[0].suite
        device = machine.resolve_device(suite.device)
        hardware = machine.describe_hardware(device)
        if suite.budget != "wallclock":
            return Calibration(device, hardware, self._speeds(device, hardware, False, context))
        # The lock also makes a second command wait for our figures instead of measuring its own.
        with device_to_ourselves(machine.device_identity(device), context):
            speeds = self._speeds(device, hardware, suite.limit is None, context)
        return Calibration(device, hardware, speeds)

    def _speeds(
        self, device: str, hardware: str, calibrate: bool, context: Context
    ) -> dict[str, Speed]:
        speeds: dict[str, Speed] = {}
        model = None
        for setup in self.setups:
            if context.should_stop():
                raise Interrupted
            fingerprints = [setup.model and setup.model.fingerprint, setup.task_fingerprint]
            key = digest([hardware, fingerprints, setup.suite.protocol(), calibrate])
            if (speed := self._stored(key)) is None:
                try:
                    model = model or (setup.model and load_model(setup, device))
                    speed = _measure(setup, model, device, calibrate)
                except Exception as error:
                    if not is_out_of_memory(error):
                        raise
                    if calibrate:
                        raise UsageError(
                            f"ConMeZO does not fit in memory on {setup.task}, so no time limit "
                            "can be derived from it. Give one with --limit."
                        ) from error
                    continue  # each run will record its own status
                speed = self._keep(key, speed, {"task": setup.task, "hardware": hardware})
            speeds[setup.task] = speed
        del model
        machine.release_memory()
        return speeds

    def _stored(self, key: str) -> Speed | None:
        path = self.folder.calibration(key)
        try:
            return Speed(**json.loads(path.read_text())["speed"]) if path.exists() else None
        except (ValueError, KeyError, TypeError):
            self.folder.set_aside(path, ValueError(f"{path} is damaged."))
            return None

    def _keep(self, key: str, speed: Speed, about: dict[str, str]) -> Speed:
        # Another machine may have got there first, and all must use one limit.
        if (earlier := self._stored(key)) is not None:
            return earlier
        if self.store:
            with atomic_path(self.folder.calibration(key)) as partial:
                partial.write_text(json.dumps(about | {"speed": asdict(speed)}, indent=2))
        return speed


def _measure(setup: Setup, model: Any, device: str, calibrate: bool) -> Speed:
    # At rate 0 a step costs the same, cannot diverge, and leaves the model fit for the next task.
    method = registry.find("conmezo" if calibrate else "mezo")
    trainer = Trainer(setup, build_problem(setup, device, model), method, {"lr": 0.0}, device)
    trainer.warm_up()
    if not calibrate:
        return Speed(trainer.seconds_per_example)
    trainer.step()  # the first also allocates the momentum
    start, seconds, steps = trainer.ledger.seconds, 0.0, 0
    while steps < _LEAST_STEPS or seconds < (
        _LEAST_SECONDS if steps >= _ENOUGH_STEPS else _MOST_SECONDS
    ):
        trainer.step()
        seconds, steps = trainer.ledger.seconds - start, steps + 1
    return Speed(trainer.ledger.seconds / trainer.ledger.examples, seconds / steps)

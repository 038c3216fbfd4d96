"""Where a run starts from: its checkpoint, its stored losses, or a shorter run that has ended."""

import logging
from collections.abc import Sequence

import numpy as np

from zobench.errors import DamagedFileError
from zobench.executors.context import Context
from zobench.migrations import upgraded_replay
from zobench.results.schema import Evaluation, RunInfo
from zobench.results.store import read_run, run_path, unfinished_path
from zobench.tensor_files import checksum, read_tree
from zobench.training.movement import WeightSample
from zobench.training.problem import Scores
from zobench.training.state.checkpoint import Record, load_checkpoint, restore_progress
from zobench.training.state.folder import OutputFolder
from zobench.training.state.replay import Replay, ReplayError, RunReplayer
from zobench.training.trainer import Trainer

log = logging.getLogger(__name__)


def resume(info: RunInfo, trainer: Trainer, folder: OutputFolder, context: Context) -> Record:
    """Bring ``trainer`` to the latest state of which the folder knows, if it knows any."""
    record, path = _from_checkpoint(info, trainer, folder), folder.progress(info.run_id)
    if not (record.curve or path.exists()) and unfinished_path(folder.root, info.run_id).exists():
        log.warning("%s cannot be replayed and has no checkpoint, so it starts again.", info.method)
    try:
        stored = read_tree(path) if path.exists() else None
    except DamagedFileError as error:
        folder.set_aside(path, error)
        return record
    if stored is None or (record.curve and stored["ledger"]["steps"] <= trainer.costs.steps):
        return record
    try:
        if stored["run_id"] != info.run_id:
            raise ReplayError(f"they are those of the run {stored['run_id']}")
        steps, weights = stored["ledger"]["steps"], WeightSample(**stored["weight_sample"])
        replay = Replay(stored["losses"].tolist(), steps, weights, stored["hardware"])
        replayer = RunReplayer(replay, trainer)
        replayer.finish(context)
    except ReplayError as error:
        fault = f"The losses in unfinished/{path.name} do not rebuild this run: {error}."
        if not record.curve:
            raise ReplayError(
                f"{fault} Go on with the code and on the machine that began it, or delete that "
                "file to start again."
            ) from error
        log.warning("%s It goes on from its checkpoint.", fault)
        return _from_checkpoint(info, trainer, folder)
    record = restore_progress(stored, trainer)
    if warning := replayer.warning:
        log.warning("%s", warning)
        record.warnings.append(warning)
    return record


def _from_checkpoint(info: RunInfo, trainer: Trainer, folder: OutputFolder) -> Record:
    path = folder.checkpoint(info.run_id)
    try:
        return load_checkpoint(path, trainer) if path.exists() else Record()
    except DamagedFileError as error:
        folder.set_aside(path, error)
        return Record()


class CannotLengthen(Exception):
    """A shorter run turned out to be of no use, and the weights are no longer pristine."""


class ShorterRun:
    """A finished run with the same settings, whose steps a longer one replays before its own."""

    def __init__(self, run_id: str, trainer: Trainer, folder: OutputFolder) -> None:
        try:
            self.info, self._curve = read_run(run_path(folder.root, run_id))
            stored = upgraded_replay(read_tree(folder.replay(run_id)), self.info.backend)
        except DamagedFileError as error:
            raise CannotLengthen(str(error)) from error
        sample = WeightSample(**stored["weight_sample"]) if stored["weight_sample"] else None
        replay = Replay(stored["losses"].tolist(), self._curve[-1].step, sample, self.info.hardware)
        self._trainer, self.replayer = trainer, RunReplayer(replay, trainer)
        # Older files have no sample of the last weights, but a checksum of the selected ones.
        selected = [row.step for row in self._curve if row.selected and sample is None]
        self._checksums = dict.fromkeys(selected, stored["weights_checksum"])
        split = trainer.micro_batch
        split.size = min(split.size, stored["micro_batch_size"] or split.size)

    def step(self, batch_size: int) -> float:
        """Replay a step, and charge it what it took then. Returns the training loss."""
        trainer, costs = self._trainer, self._trainer.costs
        spending = costs.spending(trainer.optimizer.needs_anchor())
        try:
            loss = self.replayer.step()
            expected = self._checksums.get(costs.steps)
            if expected and expected != checksum(trainer.problem.parameters.values()):
                raise ReplayError("they lead to other weights")
        except ReplayError as error:
            raise CannotLengthen(f"Its losses do not rebuild it: {error}.") from error
        forwards = costs.examples / batch_size
        costs.generated_tokens = round(_cost_at(forwards, self._curve, "generated_tokens"))
        if not self.info.price:
            then = _cost_at(forwards, self._curve, "train_seconds")
            spending.seconds += then - costs.seconds
        return loss

    def scores_at(self, step: int) -> Scores | None:
        for row in self._curve:
            if row.step == step:
                return Scores(row.dev_loss, row.dev_score, row.test_score, row.test_loss)
        return None


def _cost_at(forwards: float, curve: Sequence[Evaluation], column: str) -> float:
    known = [row.forwards for row in curve], [getattr(row, column) for row in curve]
    return float(np.interp(forwards, *known))

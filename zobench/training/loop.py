"""The one training loop."""

import json
import math
import time
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from zobench.budgets import BUDGETS
from zobench.errors import NonFiniteLossError
from zobench.executors.context import Context, Interrupted, ProgressUpdate
from zobench.files import atomic_path
from zobench.results.schema import NAN, Evaluation
from zobench.tensor_files import checksum, write_tree
from zobench.training.batches import AdaptiveBatchSize
from zobench.training.costs import RunBudget
from zobench.training.device.memory import PeakMemory
from zobench.training.machine import OtherLoad
from zobench.training.model_cache import Start
from zobench.training.monitor import Monitor, describe_latest, momentum_alignment
from zobench.training.problem import FineTuning, Scores, likely_cause
from zobench.training.schedule import Schedule
from zobench.training.spec import RunSpec
from zobench.training.state.checkpoint import Record, save_checkpoint, save_progress
from zobench.training.state.folder import OutputFolder
from zobench.training.state.resume import ShorterRun, resume
from zobench.training.trainer import Trainer

_REPORT_SECONDS = 0.5
# Between two writes of the small files. An evaluation is worth writing sooner than a step.
_SECONDS_AFTER_STEP, _SECONDS_AFTER_EVALUATION = 30.0, 5.0


class TrainingLoop:
    def __init__(
        self, spec: RunSpec, trainer: Trainer, folder: OutputFolder, context: Context, start: Start
    ) -> None:
        self.trainer, self.record = trainer, Record()
        self._suite, self._info = spec.setup.suite, spec.info
        self._folder, self._context, self._start = folder, context, start
        self._budget = RunBudget(BUDGETS[spec.info.budget], spec.info.limit, spec.forward_size)
        self._schedule = Schedule(spec.info, self._suite)
        self._eval_batch = AdaptiveBatchSize(self._suite.eval_batch_size)
        self._lengthens, self._scores_dev = spec.lengthens, spec.scores_dev
        self._shorter: ShorterRun | None = None
        self._monitor = Monitor(spec.info, folder, self._suite.track)

    def run(self) -> None:
        """Train until the budget is spent. Whatever is raised, `record` has the curve so far."""
        trainer = self.trainer
        if self._budget.limit:
            warm = self._start.once(("warm-up", self._info.first_order), self._warm_up)
            trainer.seconds_per_example = warm
        self._new_meter()
        self._resume()
        self._load = OtherLoad(trainer.device)
        self._saved_at = self._noted_at = time.monotonic()
        try:
            if not self.record.curve:
                self._evaluate()
                if self._budget.limit:
                    # Start again: libraries allocate on first use, which only one run would pay.
                    self._new_meter()
            self._train()
            if self.record.curve[-1].step < trainer.costs.steps:
                self._evaluate()
        except Exception:
            if self.record.curve and self.record.curve[-1].step < trainer.costs.steps:
                self.record.curve.append(self._costs())
            raise
        finally:
            self._read_meters()
            self._monitor.close()

    def _warm_up(self) -> float:
        self.trainer.warm_up()
        return self.trainer.seconds_per_example

    def _new_meter(self) -> None:
        trainer = self.trainer
        self._memory = trainer.memory = PeakMemory(trainer.device, trainer.problem.model_bytes)
        self._heaviest: dict[Any, int] = {}

    def _watched(self, kind: Any, size: int) -> AbstractContextManager:
        """Watch the memory if this is the largest work of its kind so far."""
        if size <= self._heaviest.get(kind, -1):
            return nullcontext()
        self._heaviest[kind] = size
        return self._memory.watching()

    def _train(self) -> None:
        trainer, record, budget = self.trainer, self.record, self._budget
        reported_at, resumed = time.monotonic(), budget.spent(trainer.costs)
        while self._is_replaying or self._can_step():
            if self._context.should_stop():
                self._save()
                raise Interrupted
            record.loss_sum += self._step()
            spent = budget.spent(trainer.costs)
            if self._schedule.is_due(record.next_evaluation, spent):
                record.next_evaluation = self._schedule.mark_after(spent)
                self._evaluate()
                self._schedule.drop_if_hopeless(record.curve, spent)
            elif trainer.costs.steps in self._schedule.extra_steps and self._can_step():
                record.extra_steps.append(trainer.costs.steps)
                self._evaluate()
            now = time.monotonic()
            if now - self._saved_at >= self._suite.checkpoint_seconds:
                self._save()
            elif now - self._noted_at >= _SECONDS_AFTER_STEP:
                self._note_progress()
            if now - reported_at >= _REPORT_SECONDS:
                latest = describe_latest(record.curve)
                self._context.report(
                    ProgressUpdate(spent / budget.limit, latest, resumed / budget.limit)
                )
                reported_at = now

    def _can_step(self) -> bool:
        return self._budget.allows(self.trainer.costs, *self.trainer.expected_cost())

    @property
    def _is_replaying(self) -> bool:
        return self._shorter is not None and not self._shorter.replayer.finished

    def _step(self) -> float:
        if self._shorter is None or not self._is_replaying:
            trainer, step = self.trainer, self.trainer.costs.steps
            if self._suite.compile:  # a graph cannot be watched, but evaluations are
                return trainer.step()
            # The second step is the first that has all of the state.
            kind = trainer.optimizer.needs_anchor(), min(step, 1)
            with self._watched(kind, trainer.problem.size_of(trainer.order.minibatch(step))):
                return trainer.step()
        loss = self._shorter.step(self._budget.batch_size)
        if warning := self._shorter.replayer.warning:
            self.record.warnings.append(warning)
        return loss

    def _costs(self) -> Evaluation:
        costs = self.trainer.costs
        spent = costs.steps, costs.examples / self._budget.batch_size, costs.seconds
        return Evaluation(*spent, generated_tokens=costs.generated_tokens)

    def _evaluate(self) -> None:
        trainer, record, row = self.trainer, self.record, self._costs()
        splits = not self._info.is_trial, self._scores_dev
        known = self._shorter.scores_at(row.step) if self._shorter else None

        def measure() -> Scores:
            with self._watched("evaluation", 0):
                return self._eval_batch.attempt(lambda n: trainer.problem.evaluate(n, *splits))

        is_shared = row.step == 0 and self._budget.limit
        scores = known or (self._start.once(splits, measure) if is_shared else measure())
        split, loss = ("dev", scores.dev_loss) if self._scores_dev else ("test", scores.test_loss)
        if not math.isfinite(loss):
            why = "" if row.step else f" {likely_cause(self._suite.dtype)}"
            raise NonFiniteLossError(f"The {split} loss is {loss} at step {row.step}.{why}")
        row.dev_loss, row.dev_score, row.test_score, row.test_loss = scores
        row.train_loss = record.loss_sum / (row.step - record.curve[-1].step) if row.step else NAN
        row.diagnostics = trainer.optimizer.diagnostics()
        if self._suite.diagnostics:
            with self._memory.paused():
                row.diagnostics |= momentum_alignment(trainer)
        record.loss_sum = 0.0
        best = next((earlier for earlier in record.curve if earlier.selected), None)
        record.curve.append(row)
        # Step 0 stands only until there is a trained checkpoint, as in the published protocol.
        if best is None or best.step == 0 or self._is_better(row, best):
            self._select(row)
        with self._memory.paused():
            self._monitor.evaluated(record.curve)
        if self._budget.limit and time.monotonic() - self._noted_at >= _SECONDS_AFTER_EVALUATION:
            self._note_progress()

    def _is_better(self, row: Evaluation, best: Evaluation) -> bool:
        extra = self.record.extra_steps
        if row.step in extra or best.step in extra:  # these stand only for want of another
            return best.step in extra
        if self._suite.select_by == "dev_loss" or math.isnan(row.dev_score):
            return row.dev_loss < best.dev_loss
        return row.dev_score > best.dev_score

    def _select(self, chosen: Evaluation) -> None:
        for row in self.record.curve:
            row.selected = row is chosen
        weights = self.trainer.problem.parameters
        summed = partial(checksum, weights.values())
        self.record.selected_checksum = summed() if chosen.step else self._start.once("sum", summed)
        if self._suite.save_predictions and self._info.role == "run":
            self._write_predictions(chosen.step)
        is_lost = not self.trainer.optimizer.replayable
        if (self._suite.save or (is_lost and self._info.role == "run")) and chosen.step:
            with self._memory.paused():
                write_tree(self._folder.weights(self._info.run_id, chosen.step), weights)
            # The previous best may go only when no checkpoint points to it.
            self._save()
            self._folder.keep_only_weights(self._info.run_id, chosen.step)

    def _write_predictions(self, step: int) -> None:
        problem = self.trainer.problem
        assert isinstance(problem, FineTuning)
        about = {key: getattr(self._info, key) for key in ("task", "method", "seed")}
        records = self._eval_batch.attempt(problem.predictions)
        lines = (json.dumps(about | {"step": step} | each, ensure_ascii=False) for each in records)
        with atomic_path(self._folder.predictions(self._info.run_id)) as written:
            written.write_text("".join(f"{line}\n" for line in lines), "utf-8", "backslashreplace")

    def _save(self) -> None:
        if self._is_replaying:  # nothing is verified yet, and nothing would be lost
            return
        self._note_progress()
        with self._memory.paused():
            save_checkpoint(self._folder.checkpoint(self._info.run_id), self.trainer, self.record)
        self._saved_at = time.monotonic()

    def _note_progress(self) -> None:
        """Write the small files: the curve so far, and the losses that rebuild the state."""
        if self._is_replaying:
            return
        self._read_meters()
        run_id = self._info.run_id
        with self._memory.paused():
            self._monitor.snapshot(self.record.curve)
            if self.trainer.optimizer.replayable:
                save_progress(self._folder.progress(run_id), run_id, self.trainer, self.record)
        self._noted_at = time.monotonic()

    def _resume(self) -> None:
        self.record = resume(self._info, self.trainer, self._folder, self._context)
        self._memory.forget_peak()
        if self._lengthens and not self.record.curve:
            self._shorter = ShorterRun(self._lengthens.run_id, self.trainer, self._folder)
            earlier, record = self._shorter.info, self.record
            record.peak_memory_bytes, record.disturbed = (
                earlier.peak_memory_bytes,
                earlier.disturbed,
            )

    def _read_meters(self) -> None:
        record = self.record
        record.peak_memory_bytes = max(record.peak_memory_bytes, self._memory.read())
        if self._info.is_measured:
            record.disturbed |= self._load.disturbed()

"""Carrying out one run on a worker, so that whatever goes wrong stays in that run."""

import contextlib
import dataclasses
import gc
import logging
import warnings
from collections import defaultdict
from collections.abc import Set
from dataclasses import dataclass

import torch

from zobench.budgets import duration
from zobench.errors import ClosureError, NewerFormatError, NonFiniteLossError, ZobenchError
from zobench.estimators.base import memory_bytes
from zobench.executors.base import WorkerDied
from zobench.executors.context import Context, Needs
from zobench.files import WriteError
from zobench.kernels.torch_internals import is_out_of_memory, keeping_global_settings
from zobench.results.run import slowdowns
from zobench.results.schema import FORMAT_VERSION, RunInfo, Status
from zobench.results.store import unfinished_path, write_run
from zobench.tensor_files import write_tree
from zobench.training import machine, model_cache
from zobench.training.loop import TrainingLoop
from zobench.training.problem import Problem
from zobench.training.schedule import HopelessTrial
from zobench.training.spec import RunSpec, Setup, without_paths
from zobench.training.state.checkpoint import losses_tensor
from zobench.training.state.folder import Busy, OutputFolder, exclusive_device_lock
from zobench.training.state.resume import CannotLengthen
from zobench.training.trainer import Trainer
from zobench.user_code import describe

log = logging.getLogger(__name__)
_plugins_run = defaultdict[OutputFolder, set[str]](set)
"""The plugins that this process has run, which may have kept memory."""
_LIBRARY_BYTES = 8 << 30  # torch, CUDA's libraries, data and activations
_STATE_BYTES_PER_WEIGHT = 8  # two buffers in float32, as Adam keeps


class CrowdedWorker(WorkerDied):
    """Memory ran out, perhaps only because an earlier method has kept some."""


@dataclass(frozen=True)
class RunJob:
    spec: RunSpec
    folder: OutputFolder
    hung: Set[str] = frozenset()
    """Methods that have hung before, and are not waited for so long again."""

    @property
    def needs(self) -> Needs:
        return needs_of(self.spec.setup)

    def __call__(self, context: Context) -> RunInfo | None:
        """The run's result, or None if another process is working on it."""
        spec = self.spec
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(self.folder.claim(spec.info.run_id))
            except Busy:
                return None
            if stored := self.folder.final_result(spec.info.run_id):
                return stored
            device = machine.resolve_device(spec.setup.suite.device)
            if spec.info.is_measured:
                held.enter_context(exclusive_device_lock(machine.device_identity(device), context))
            if spec.setup.model:  # a collection takes longer than a short run on the quadratic
                held.callback(gc.collect if context.is_reused else machine.release_memory)
            try:
                return self._carry_out(spec, device, context)
            except CannotLengthen as error:
                log.warning(
                    "%s cannot build on the shorter run, and starts anew. %s", spec.label, error
                )
            machine.release_memory()
            return self._carry_out(dataclasses.replace(spec, lengthens=None), device, context)

    def record_failure(self, cause: str, status: Status = "failed") -> RunInfo | None:
        """Store why no worker gave a result. The checkpoint stays, for the next attempt."""
        info = dataclasses.replace(self.spec.info, status=status, error=without_paths(cause))
        try:
            with self.folder.claim(info.run_id):
                if stored := self.folder.final_result(info.run_id):
                    return stored
                write_run(self.folder.root, info, [])
        except Busy:
            return None
        return info

    def _carry_out(self, spec: RunSpec, device: str, context: Context) -> RunInfo:
        loop = None
        info = dataclasses.replace(spec.info, warnings=list(spec.info.warnings))
        info.versions = machine.library_versions()
        if spec.method.code:
            spec.method.code.forget()
        with warnings.catch_warnings(record=True) as caught, keeping_global_settings():
            try:
                _check_hardware(info, machine.describe_hardware(device))
                start = model_cache.start_of(spec.setup, device, context.is_reused)
                problem = start.problem
                _check_slowdowns(info, problem, device)
                patience = 0.1 if spec.method.name in self.hung else 1
                trainer = Trainer(
                    spec.setup,
                    problem,
                    spec.method,
                    info.hyperparameters,
                    device,
                    info.arithmetic,
                    info.price,
                    patience * spec.setup.suite.hang_seconds,
                )
                loop = TrainingLoop(spec, trainer, self.folder, context, start)
                loop.run()
            except CannotLengthen:
                raise
            except (WriteError, NewerFormatError):
                raise  # these would hit every other run too
            except (Exception, SystemExit) as error:
                info.status, cause = _status_and_cause(error, spec.method.target.rpartition(":")[0])
                info.error = without_paths(cause)
        if info.status == "oom" and (earlier := _plugins_run[self.folder] - {spec.method.name}):
            raise CrowdedWorker(
                f"Memory ran out on a worker that had run {', '.join(sorted(earlier))}, which may "
                "have kept some."
            )
        raised = [without_paths(str(w.message)) for w in caught if _is_about_the_run(w)]
        raised += loop.record.warnings if loop else []
        info.warnings = list(dict.fromkeys(info.warnings + raised))
        if loop is not None:
            _summarise(info, loop)
            self._write_replay(info, loop)
        curve = loop.record.curve if loop else []
        if spec.method.fingerprint:
            _plugins_run[self.folder].add(spec.method.name)
        write_run(self.folder.root, info, curve)
        unfinished_path(self.folder.root, info.run_id).unlink(missing_ok=True)
        if info.status in ("failed", "oom"):
            model_cache.clear()
            context.retire()  # that may have broken the process, as a CUDA error does
        else:
            self.folder.checkpoint(info.run_id).unlink(missing_ok=True)
            self.folder.progress(info.run_id).unlink(missing_ok=True)
        return info

    def _write_replay(self, info: RunInfo, loop: TrainingLoop) -> None:
        if info.status != "failed" and loop.record.curve:
            trainer = loop.trainer
            tree = {
                "format": FORMAT_VERSION,
                "losses": losses_tensor(trainer.losses),
                "weights_checksum": loop.record.selected_checksum,
                "backend": info.backend,
                "weight_sample": dataclasses.asdict(trainer.movement.sample()),
                "micro_batch_size": trainer.micro_batch.size,
            }
            write_tree(self.folder.replay(info.run_id), tree)


def _is_about_the_run(warning: warnings.WarningMessage) -> bool:
    return issubclass(warning.category, RuntimeWarning)


def _check_hardware(info: RunInfo, hardware: str) -> None:
    if info.is_measured and hardware != info.hardware:
        raise ZobenchError(
            f"This worker is {hardware}, but the wall-clock budget is for {info.hardware}. "
            "Restrict the workers to one kind, or use --set clock=priced or --budget steps."
        )
    info.hardware = hardware


def _check_slowdowns(info: RunInfo, problem: Problem, device: str) -> None:
    dtype = info.config["dtype"]
    found = slowdowns(machine.backend_name(device, dtype), device, dtype, problem.dropped_shortcuts)
    if info.is_measured and found != info.slowdowns:
        here, there = (", ".join(each) or "every fast path" for each in (found, info.slowdowns))
        raise ZobenchError(
            f"This worker has {here}, but the wall-clock budget is for one with {there}. "
            "Give all workers the same environment, which `zobench doctor` checks."
        )
    info.shortcuts = list(problem.shortcuts)
    info.slowdowns = info.slowdowns if info.price else found  # prices name their own


def _status_and_cause(error: BaseException, method_file: str) -> tuple[Status, str]:
    if isinstance(error, NonFiniteLossError | HopelessTrial):
        return "diverged", str(error)
    if isinstance(error, ClosureError) and error.__cause__ is not None:
        error = error.__cause__
    cause = str(error) if isinstance(error, ZobenchError) else describe(error, method_file)
    return "oom" if is_out_of_memory(error) else "failed", cause


def _summarise(info: RunInfo, loop: TrainingLoop) -> None:
    trainer, optimizer = loop.trainer, loop.trainer.optimizer
    info.trainable_weights = sum(p.numel() for p in trainer.problem.parameters.values())
    info.peak_memory_bytes, info.disturbed = loop.record.peak_memory_bytes, loop.record.disturbed
    if info.price and trainer.costs.charged_seconds:
        info.price_ratio = trainer.costs.real_seconds / trainer.costs.charged_seconds
        info.overrun = trainer.overrun
    if info.status == "failed":  # the optimizer itself may be what is broken
        return
    info.state_bytes, info.replayable = (
        memory_bytes(optimizer),
        info.first_order or optimizer.replayable,
    )
    info.never_moved = trainer.never_moved(loop.record.curve)
    info.backend, info.update_share = optimizer.backend, optimizer.update_share
    if trainer.micro_batch.lost_seconds:
        info.warnings.append(
            f"Memory ran out, so micro-batches shrank to {trainer.micro_batch.size}."
        )
    if info.limit and not trainer.costs.steps and info.status == "done":
        info.warnings.insert(0, _why_no_step(info, trainer))


def _why_no_step(info: RunInfo, trainer: Trainer) -> str:
    examples, seconds = trainer.expected_cost()
    cost = f"about {duration(seconds)}" if info.is_timed else f"{examples:,} examples"
    fix = "Raise --limit."
    if trainer.optimizer.needs_anchor():
        cost += f", as it reads a large batch of {trainer.order.anchor_size:,} rows"
        fix = "Raise --limit, or set a smaller anchor_size."
    return f"Not even one step fits in the limit: the first takes {cost}. {fix}"


def needs_of(setup: Setup) -> Needs:
    """Upper bounds from the model's size alone, since they are asked for before it is loaded."""
    if setup.model is None:
        return Needs()
    count = setup.model.weight_count
    weights = count * getattr(torch, setup.suite.dtype).itemsize
    checkpoint = weights + count * _STATE_BYTES_PER_WEIGHT
    # Weights pass through the host on their way to a GPU, and the state never does.
    held = weights + checkpoint if setup.suite.device == "cpu" else weights
    return Needs(_LIBRARY_BYTES + held, checkpoint)

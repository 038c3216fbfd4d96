"""Finding and checking a suite's model, data and methods, before any weights are loaded."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from zobench import files, registry
from zobench.errors import UsageError, unknown
from zobench.models.locate import ModelSource, locate
from zobench.results.identity import digest
from zobench.suites.keys import Suite
from zobench.tasks import quadratic
from zobench.tasks.catalog import builtin_tasks
from zobench.tasks.example import TaskData
from zobench.tasks.sampling import Sampling, sample
from zobench.tasks.source import Source, load_source
from zobench.tasks.spec import resolve_task
from zobench.training.spec import Setup

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inputs:
    methods: list[registry.Method]
    model: ModelSource | None = None
    sources: dict[str, Source] = field(default_factory=dict)
    """Each task's data. Like ``model``, the quadratic has none."""
    setups: list[Setup] = field(default_factory=list)
    """Those of the seeds that the command starts with."""
    _samples: dict[tuple[str, int], TaskData] = field(default_factory=dict)

    def setups_for(self, suite: Suite, seeds: Sequence[int]) -> list[Setup]:
        """One for each seed and task, seed by seed, so that a table fills evenly."""
        return [self._setup(suite, task, seed) for seed in seeds for task in suite.tasks]

    def k_shot_seeds(self) -> set[int] | None:
        """Those that every task has a folder for, if any task comes as k-shot folders."""
        each = [{seed for _, seed in s.k_shot} for s in self.sources.values() if s.k_shot]
        return set.intersection(*each) if each else None

    def warnings_about(self, task: str) -> list[str]:
        return self.sources[task].warnings if task in self.sources else []

    def _setup(self, suite: Suite, task: str, seed: int) -> Setup:
        if task not in self.sources:
            return Setup(suite, task, seed, digest(task))
        source = self.sources[task]
        data, fixed = self._sample(suite, task, seed), _fixed_seed(source, suite.train_size)
        typical = self._sample(suite, task, fixed).train if suite.compile else ()
        return Setup(suite, task, seed, source.fingerprint, self.model, data, typical)

    def _sample(self, suite: Suite, task: str, seed: int) -> TaskData:
        if (task, seed) not in self._samples:
            source = self.sources[task]
            size = _train_size(suite, source)
            data = sample(
                source, Sampling(suite.sampling, size, suite.dev_size, suite.test_size), seed
            )
            if len(data.train) > suite.train_size < size:
                data = replace(data, corrections=(*data.corrections, f"{len(data.train)} rows"))
            self._samples[task, seed] = data
        return self._samples[task, seed]


def _train_size(suite: Suite, source: Source) -> int:
    """A built-in suite's size is for its own tasks. A user's files give all that a run can read."""
    is_own = source.splits and source.spec.has_own_data and not source.spec.data.hub
    if is_own and suite.sampling == "random" and "train_size" in suite._stock:
        return max(suite.train_size, suite.steps * suite.batch_size)
    return suite.train_size


def _fixed_seed(source: Source, train_size: int) -> int:
    """0, unless the data comes as k-shot folders, which exist for some seeds only."""
    return min(source.k_shot, key=lambda each: (each[0] != train_size, each), default=(0, 0))[1]


def gather(suite: Suite, seeds: Sequence[int]) -> Inputs:
    inputs = Inputs(_methods(suite))
    _check_task_names(suite)
    if suite.has_model:
        # The cheap checks come first, and the large download last.
        specs = [resolve_task(suite.kind, name, suite.task, Path()) for name in suite.tasks]
        is_local = suite.model == "pocket" or os.path.exists(suite.model)
        model = locate(suite.model, suite.kind) if is_local else None
        for spec in specs:
            source = load_source(spec, Path(suite.data_dir) if suite.data_dir else None)
            if spec.reward and (gradients := [m.name for m in inputs.methods if m.first_order]):
                raise UsageError(
                    f"{gradients[0]} needs a gradient, and the reward of {spec.name} has none. "
                    "Leave it out of --methods."
                )
            inputs.sources[spec.name] = source
            for warning in source.warnings:
                log.warning("%s", warning)
        if tuple(seeds) == suite.tuning_seeds != suite.seeds:
            _require_folders_to_tune_on(suite, inputs)
        for setup in inputs.setups_for(suite, seeds[:1]):
            _note_unused_rows(inputs.sources[setup.task], setup)
        inputs.setups_for(suite, seeds)
        model = model or locate(suite.model, suite.kind)
        files.remember_path(model.fingerprint, suite.model)
        inputs = replace(inputs, model=model)
    return replace(inputs, setups=inputs.setups_for(suite, seeds))


def _note_unused_rows(source: Source, setup: Setup) -> None:
    if (
        source.splits
        and setup.data
        and source.spec.has_own_data
        and "train_size" in setup.suite._stock
    ):
        used, rows = len(setup.data.train) + len(setup.data.dev), len(source.splits.train)
        if used < rows:
            log.warning(
                "%s: a run draws %s of the %s training rows. Raise train_size for more.",
                *(setup.task, f"{used:,}", f"{rows:,}"),
            )


def _require_folders_to_tune_on(suite: Suite, inputs: Inputs) -> None:
    have = inputs.k_shot_seeds()
    if have and (suite.confirmations or not have.issuperset(suite.tuning_seeds)):
        *others, last = sorted(have)
        raise UsageError(
            "The data comes as k-shot folders, so tuning needs one of those to itself. Add --set "
            f"tuning_seeds={last} --set confirmations=0 --set seeds={','.join(map(str, others))}, "
            "and leave out --seeds."
        )


def _methods(suite: Suite) -> list[registry.Method]:
    methods = registry.find_all(suite.methods)
    for method in list(methods):
        trainable = suite.hyperparameters(method.name, "").get("trainable", suite.trainable)
        if (not suite.has_model or trainable == "prefix") and method.needs_linear_layers:
            if "all" not in suite.methods and "methods" not in suite._stock:
                raise UsageError(
                    f"{method.name} trains linear layers, and neither the quadratic nor a prefix "
                    "has any. Leave it out of --methods, or train all weights or LoRA."
                )
            methods.remove(method)
        if method.code:
            files.remember_path(method.fingerprint, method.target)
        if method.first_order and suite.objective == "metric":
            raise UsageError(
                f"{method.name} needs a gradient, and objective=metric has none. Leave it out of "
                "--methods, or use objective=loss."
            )
    return methods


def _check_task_names(suite: Suite) -> None:
    # Of any kind, since a suite keeps its settings by task when it is given another kind of model.
    built_in = dict.fromkeys(task for tasks in builtin_tasks().values() for task in tasks)
    known = [*built_in, *suite.task] if suite.has_model else [*quadratic.TASKS]
    named = [task for table in suite.method.values() for task in table.get("task", {})]
    for task in [*named, *(() if suite.has_model else suite.tasks)]:
        if task not in known:
            raise unknown("task", task, known)

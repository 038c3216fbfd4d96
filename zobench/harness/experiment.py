"""What every command that starts runs sets up first: a suite's inputs, a folder and workers."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zobench.errors import UsageError
from zobench.executors.base import Executor, open_executor
from zobench.files import PathLike, nearest_existing
from zobench.harness.inputs import Inputs, gather
from zobench.registry import BUILT_IN, check_arguments, split_variant
from zobench.results.run import Run
from zobench.suites.reading import ResolvedSuite, load_suite
from zobench.training.state.folder import OutputFolder
from zobench.training.trackers import require_tracker

_SMALL_MODEL = 30e6  # weights; below it, a core for each run gets more done than threads do


@dataclass(frozen=True)
class Experiment:
    resolved: ResolvedSuite
    inputs: Inputs
    executor: Executor
    out: Path
    """As the user wrote it."""
    folder: OutputFolder
    reused: Sequence[Run] = ()
    """Another study's runs, which this one joins."""


def resolve(
    suite: PathLike, dotted: Mapping[str, Any] | None, keys: Mapping[str, Any]
) -> ResolvedSuite:
    return load_suite(suite, merged_keys(dotted, keys))


def merged_keys(dotted: Mapping[str, Any] | None, keys: Mapping[str, Any]) -> dict[str, Any]:
    """A command's changes to its suite. A key that is None was not given."""
    return {**(dotted or {}), **{key: value for key, value in keys.items() if value is not None}}


def output_folder(out: PathLike | None, name: str) -> Path:
    return Path("out", name.replace(os.sep, "-")) if out is None else Path(out).expanduser()


@contextmanager
def open_experiment(
    resolved: ResolvedSuite,
    seeds: Sequence[int],
    out: Path,
    executor: str,
    executor_options: Mapping[str, Any] | None,
) -> Iterator[Experiment]:
    suite = resolved.suite
    for name in dict.fromkeys([*suite.methods, *suite.method]):
        if (base := split_variant(name)[0]) in BUILT_IN:
            for task in suite.tasks:
                check_arguments(base, suite.hyperparameters(name, task))
    with open_executor(executor, executor_options or {}, resolved.suite.device) as workers:
        require_tracker(resolved.suite.track)
        inputs = gather(resolved.suite, seeds)
        folder = OutputFolder(_usable(out))
        # Only now, so that wrong input or a missing network is reported without waiting for torch.
        preload = ["zobench.training.job", *(["zobench.models.loading"] if inputs.model else [])]
        small = inputs.model is None or inputs.model.weight_count < _SMALL_MODEL
        workers.may_share_gpus = small and (resolved.suite.is_priced or not resolved.suite.is_timed)
        workers.start(folder.root, preload, small_jobs=small)
        from zobench.harness import checks

        checks.check_method_settings(resolved, inputs)
        inputs = checks.with_room_for_answers(inputs, suite, seeds)
        checks.check_tokenising(inputs)
        yield Experiment(resolved, checks.fitted_to_model(inputs), workers, out, folder)


def _usable(out: Path) -> Path:
    root = Path(os.path.abspath(out))
    existing = nearest_existing(root)
    if not existing.is_dir():
        raise UsageError(f"--out needs a folder, and {existing} is a file.")
    return root

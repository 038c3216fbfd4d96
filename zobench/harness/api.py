"""The commands that start runs or prepare for them, as one Python call each."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zobench.budgets import parse_duration
from zobench.errors import UsageError
from zobench.harness.experiment import (
    PathLike,
    merged_keys,
    open_experiment,
    output_folder,
    resolve,
)
from zobench.harness.study.state import StoredStudy, StudyOptions, latest_study_run
from zobench.models.locate import locate
from zobench.registry import available, find, find_all, split_variant
from zobench.results.analysis.leaderboard import REFERENCE
from zobench.results.measure import Measure
from zobench.results.store import stored_runs
from zobench.suites import builtin_suites
from zobench.suites.keys import Suite
from zobench.suites.reading import ResolvedSuite, load_suite
from zobench.tasks.source import load_source
from zobench.tasks.spec import resolve_task

if TYPE_CHECKING:
    from zobench.harness.grid import Outcome
    from zobench.harness.study.comparison import Comparison
    from zobench.harness.study.tuning import Tuned

log = logging.getLogger(__name__)


def run(
    suite: PathLike = "quick",
    *,
    out: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    executor: str = "local",
    executor_options: Mapping[str, Any] | None = None,
    dry_run: bool = False,
    **keys: Any,
) -> "Outcome":
    """Run every task, method and seed of a suite that ``out`` does not hold yet.

    Args:
        suite: A built-in suite's name, or a TOML file.
        out: The output folder. Default: ``out/<suite>``.
        set: Suite keys, including dotted ones such as ``{"conmezo.theta": 1.4}``.
        executor: ``local``, ``slurm``, ``dask``, or ``inline`` for this very process.
        executor_options: Settings of the executor, such as Dask's ``address``.
        dry_run: Only make the plan.
        **keys: Suite keys, such as ``budget="steps", limit=500, methods=["mezo"]``.
    """
    resolved = resolve(suite, set, keys)
    folder, seeds = output_folder(out, resolved.suite.name), resolved.suite.seeds
    resolved = _on_its_clock(resolved, folder)
    with open_experiment(resolved, seeds, folder, executor, executor_options) as experiment:
        from zobench.harness.grid import run_experiment

        return run_experiment(experiment, dry_run)


def tune(
    suite: PathLike = "quick",
    *,
    metric: str | None = None,
    out: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    executor: str = "local",
    executor_options: Mapping[str, Any] | None = None,
    dry_run: bool = False,
    **keys: Any,
) -> "Tuned":
    """Search each method's settings on each task, equally, and write ``out/tuned.toml``.

    ``metric`` is ``score`` or ``loss``, and sets ``select_by``. The other arguments are those of
    `run`. ``limit`` is for one trial. Trials run on ``tuning_seeds`` and never see the test set.
    """
    resolved = resolve(suite, set, keys | _selection(metric))
    folder, seeds = output_folder(out, f"{resolved.suite.name}-tuning"), resolved.suite.tuning_seeds
    resolved = _on_its_clock(resolved, folder)
    with open_experiment(resolved, seeds, folder, executor, executor_options) as experiment:
        from zobench.harness.study.tuning import tune_experiment

        return tune_experiment(experiment, dry_run)


def compare(
    suite: PathLike | None = None,
    *,
    within: float | str,
    metric: str | None = None,
    margin: float | None = None,
    baseline: str | None = None,
    reuse: PathLike | None = None,
    out: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    executor: str = "local",
    executor_options: Mapping[str, Any] | None = None,
    dry_run: bool = False,
    **keys: Any,
) -> "Comparison":
    """Tune all methods equally, add paired seeds while time lasts, and write the report.

    Args:
        within: The time for this call, in seconds or as text such as ``"12h"``.
        metric: ``score``, the default, or ``loss``. If given, it also sets ``select_by``.
        margin: How near the best counts as level: points of score, or a loss.
        baseline: The method that speed-ups are against, instead of MeZO. It is run too.
        reuse: A stored study. Its methods are not run again, and the others join it on its terms.

    The other arguments are those of `run`. The budget is wall-clock, unless another is given.
    A study remembers its metric, margin and baseline.
    """
    started, seconds = time.monotonic(), parse_duration(within)
    Measure("best", metric or "score", margin)
    given, stored = merged_keys(set, keys), None
    if reuse is not None:
        stored = StoredStudy(reuse)
        suite = suite or (stored.info.suite if stored.info.suite in builtin_suites() else None)
        given = stored.keys() | given
    suite = suite or "quick"
    resolved = _timed_by_default(suite, given)
    folder = output_folder(out, f"{resolved.suite.name}-comparison")
    begun = latest_study_run(folder, resolved.suite.name)
    earlier = stored.study if stored else begun.study if begun else {}
    question = StudyOptions(metric, margin, baseline).over(StudyOptions.of(earlier))

    given = _selection(question.metric) | given | _selection(metric)
    if "evaluations" not in resolved.customised:
        given["evaluations"] = (
            begun.protocol["evaluations"] if begun else _evaluations(resolved.suite)
        )
    if question.baseline:
        given["methods"], name = _with_baseline(resolved, question.baseline, bool(stored or begun))
        question = replace(question, baseline=name)
    if not (stored or resolved.suite.search_batch_sizes):
        given |= _rivals_batch_sizes(resolved.suite, question.baseline or REFERENCE)
    resolved = _on_its_clock(_timed_by_default(suite, given), folder)
    seeds = resolved.suite.tuning_seeds
    with open_experiment(resolved, seeds, folder, executor, executor_options) as experiment:
        from zobench.harness.study.comparison import compare_experiment

        experiment = replace(experiment, reused=stored.runs if stored else ())
        length = stored.study.get("length", 1.0) if stored else None
        return compare_experiment(experiment, seconds, started, question, dry_run, length)


def _on_its_clock(resolved: ResolvedSuite, folder: Path) -> ResolvedSuite:
    """A folder that was begun on the measured clock goes on with it."""
    suite = resolved.suite
    if suite.is_timed and "clock" not in resolved.customised:
        infos = [run.info for run in stored_runs(folder) if run.info.suite == suite.name]
        if any(info.is_measured for info in infos) and not any(info.price for info in infos):
            return load_suite(resolved.source, resolved.changes | {"clock": "measured"})
    return resolved


def _evaluations(suite: Suite) -> int:
    """Fewer than the suite's where they would take much of a study's time, but a ruler's four."""
    trained, scored = 2 * suite.steps * suite.batch_size, suite.dev_size + suite.test_size
    affordable = trained // (5 * scored) if suite.has_model else suite.evaluations
    return min(max(affordable, 4), suite.evaluations)


def _rivals_batch_sizes(suite: Suite, baseline: str) -> dict[str, list[int]]:
    """Where a rival has batch sizes of its own, the baseline must be tuned in them too."""
    names = [method.name for method in find_all(suite.methods)]
    rivals = [name for name in names if split_variant(name)[0] != split_variant(baseline)[0]]
    sizes = {
        suite.hyperparameters(name, t).get("batch_size") for name in rivals for t in suite.tasks
    }
    listed = [size for name in rivals for size in suite.batch_sizes_of(name)]
    own = [size for size in (*sizes, *listed) if size]
    return {"search_batch_sizes": sorted({suite.batch_size, *own})} if own else {}


def _with_baseline(
    resolved: ResolvedSuite, baseline: str, may_be_stored: bool
) -> tuple[list[str], str]:
    """The methods to run, and the baseline's name among them."""
    listed = list(resolved.suite.methods)
    names = [method.name for method in find_all(listed)]
    is_findable = ".py" in baseline or split_variant(baseline)[0].lower() in available()
    if baseline in names or (may_be_stored and not is_findable):
        return listed, baseline
    name = find(baseline).name
    return listed if name in names else [*listed, baseline], name


def _timed_by_default(suite: PathLike, given: Mapping[str, Any]) -> ResolvedSuite:
    stated = resolve(suite, None, {})
    if "budget" in given or "budget" in stated.customised or stated.suite.is_timed:
        return resolve(suite, given, {})
    limit = given.get("limit", stated.suite.limit)
    if limit is not None and not str(limit).strip()[-1:].isalpha():
        raise UsageError(
            f"Say what the limit of {limit} counts: add --budget steps, or write {limit}s."
        )
    return resolve(suite, given, {"budget": "wallclock"})


def _selection(metric: str | None) -> dict[str, str]:
    if metric is None:
        return {}
    return {"select_by": Measure(metric=metric).scale(is_objective=False).dev_column}


def fetch(
    suite: PathLike = "quick", *, set: Mapping[str, Any] | None = None, **keys: Any
) -> dict[str, str]:
    """Download and check a suite's data and model, and train nothing.

    The arguments are those of `run`. Returns a line about each task, and one about the model.
    """
    chosen = resolve(suite, set, keys).suite
    if not chosen.has_model:
        return {chosen.name: "needs no model and no data"}
    found = {}
    for spec in [resolve_task(chosen.kind, name, chosen.task, Path()) for name in chosen.tasks]:
        source = load_source(spec, Path(chosen.data_dir) if chosen.data_dir else None)
        for warning in source.warnings:
            log.warning("%s", warning)
        splits = source.splits or next(iter(source.k_shot.values()))
        found[spec.name] = (
            f"{len(splits.train):,} training and {len(splits.held_out):,} held-out rows"
        )
    model = locate(chosen.model, chosen.kind)
    return found | {model.name: f"{model.weight_count:,} weights in {model.folder}"}

"""The commands that start runs, as one Python call each."""

import time
from collections.abc import Mapping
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
from zobench.results.measure import Measure
from zobench.suites.reading import ResolvedSuite

if TYPE_CHECKING:
    from zobench.harness.grid import Outcome
    from zobench.harness.study.comparison import Comparison
    from zobench.harness.study.tuning import Tuned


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
    with open_experiment(resolved, seeds, folder, executor, executor_options) as experiment:
        from zobench.harness.study.tuning import tune_experiment

        return tune_experiment(experiment, dry_run)


def compare(
    suite: PathLike = "quick",
    *,
    within: float | str,
    metric: str | None = None,
    margin: float | None = None,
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

    The other arguments are those of `run`. The budget is wall-clock unless one is given.
    """
    started, seconds = time.monotonic(), parse_duration(within)
    measure, keys = Measure("best", metric or "score", margin), keys | _selection(metric)
    resolved = _timed_by_default(suite, set, keys)
    folder = output_folder(out, f"{resolved.suite.name}-comparison")
    seeds = resolved.suite.tuning_seeds
    with open_experiment(resolved, seeds, folder, executor, executor_options) as experiment:
        from zobench.harness.study.comparison import compare_experiment

        return compare_experiment(experiment, seconds, started, measure, dry_run)


def _timed_by_default(
    suite: PathLike, dotted: Mapping[str, Any] | None, keys: Mapping[str, Any]
) -> ResolvedSuite:
    stated, given = resolve(suite, None, {}), merged_keys(dotted, keys)
    if "budget" in given or "budget" in stated.customised or stated.suite.is_timed:
        return resolve(suite, dotted, keys)
    limit = given.get("limit", stated.suite.limit)
    if limit is not None and not str(limit).strip()[-1:].isalpha():
        raise UsageError(
            f"Say what the limit of {limit} counts: add --budget steps, or write {limit}s."
        )
    return resolve(suite, dotted, {**keys, "budget": "wallclock"})


def _selection(metric: str | None) -> dict[str, str]:
    if metric is None:
        return {}
    return {"select_by": Measure(metric=metric).scale(is_objective=False).dev_column}

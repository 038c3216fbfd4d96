"""`zobench run` as one Python call."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from zobench.harness.experiment import PathLike, open_experiment, output_folder, resolve

if TYPE_CHECKING:
    from zobench.harness.grid import Outcome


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
    folder = output_folder(out, resolved.suite.name)
    seeds = resolved.suite.seeds
    with open_experiment(resolved, seeds, folder, executor, executor_options) as experiment:
        from zobench.harness.grid import run_grid
        from zobench.training.optimizers import resolve_hyperparameters

        settings = {
            (method.name, task): [
                resolve_hyperparameters(method, resolved.suite.hyperparameters(method.name, task))
            ]
            for method in experiment.inputs.methods
            for task in resolved.suite.tasks
        }
        return run_grid(experiment, settings, "run", dry_run)

"""Leaderboards and learning curves as pandas DataFrames."""

from collections.abc import Collection, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, get_args

from zobench.errors import UsageError, unknown
from zobench.results.analysis.selection import Point, at_best_rates, read_at, renames
from zobench.results.api import Choices, PathLike, records
from zobench.results.names import Names
from zobench.results.schema import Role
from zobench.results.store import Folders
from zobench.results.tables.csv_json import lines_of

if TYPE_CHECKING:
    import pandas as pd

_OF_A_RUN = (
    *("run_id", "suite", "model", "task", "method", "seed", "budget", "limit", "status", "role"),
    *("settings", "hyperparameters"),
)


def leaderboard(
    paths: Folders,
    score: str = "best",
    against: PathLike | None = None,
    run_ids: Collection[str] | None = None,
    **choices: Any,
) -> "pd.DataFrame":
    """One row for each cell of `table`, with the CSV's fields and a column per hyperparameter.

    The arguments are those of `table`. Tuning trials appear only if there is nothing else.
    """
    return _frame(lines_of(records(paths, score, against, run_ids, Choices(**choices))))


def curves(
    paths: Folders,
    score: str = "best",
    run_ids: Collection[str] | None = None,
    *,
    role: str = "run",
    **choices: Any,
) -> "pd.DataFrame":
    """One row for each evaluation of each run, with a column per hyperparameter.

    ``role`` is ``run`` for a leaderboard's runs, ``neighbour`` for a study's runs at other rates,
    or ``trial`` for a tuning's. Of `table`'s choices, those that pick, cut or rename runs apply.
    """
    if role not in get_args(Role):
        raise unknown("role", role, get_args(Role))
    chosen = Choices(**choices)
    stored, names = at_best_rates(chosen.runs(paths, run_ids)), Names(renames(chosen.rename))
    if not (runs := [run for run in stored if run.info.role == role]):
        raise UsageError(f"These results have no {role}. Give role={stored[0].info.role!r}.")
    if chosen.at is not None:
        runs = [read_at(run, Point.parse(chosen.at), score == "best") for run in runs]
    return _frame(
        [
            {name: getattr(run.info, name) for name in _OF_A_RUN}
            | {"method": names.method(run.info.method), "task": names.task(run.info.task)}
            | asdict(row)
            for run in runs
            for row in run.evaluations()
        ]
    )


def _frame(rows: Sequence[dict[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(rows)
    settings = pd.DataFrame([row.get("hyperparameters") or {} for row in rows])
    clashing = {name: f"hyperparameter_{name}" for name in settings if name in frame}
    return frame.join(settings.rename(columns=clashing))

"""Tables, reports and pandas DataFrames of stored results, as one call each."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from zobench.errors import UsageError, unknown
from zobench.files import PathLike
from zobench.results.analysis import selection
from zobench.results.analysis.grouping import Group, split_tables
from zobench.results.analysis.leaderboard import Leaderboard, View, entered_groups
from zobench.results.analysis.published import PublishedResults, read_published
from zobench.results.analysis.selection import Listed, Point, at_best_rates, read_at, renames
from zobench.results.measure import Measure
from zobench.results.run import Run
from zobench.results.schema import Role
from zobench.results.store import Folders, load_runs
from zobench.results.tables import csv_json, latex, layout, markup
from zobench.results.tables.csv_json import lines_of
from zobench.results.tables.layout import printed_leaderboard
from zobench.results.tables.markup import Section
from zobench.results.wording import Names

FORMATS = ("markdown", "latex", "csv", "json")
if TYPE_CHECKING:
    import pandas as pd

_OF_A_RUN = (
    *("run_id", "suite", "model", "task", "method", "seed", "budget", "limit", "status", "role"),
    *("settings", "hyperparameters"),
)


def table(
    folders: Folders,
    format: str = "markdown",
    score: str = "best",
    against: PathLike | None = None,
    run_ids: Collection[str] | None = None,
    *,
    only: str | None = None,
    **choices: Any,
) -> str:
    """The leaderboards of the runs in ``folders``, or a tuning summary if all are trials.

    Args:
        score: Take each run at its ``best`` checkpoint on dev, or its ``final`` one.
        against: A CSV file of published figures, or ``paper`` for the ConMeZO paper's.
        run_ids: Leave out all other runs.
        only: One part, such as ``leaderboard``, or ``all``. In LaTeX one part is a float with a
            caption.
        **choices: Those of `Choices`.
    """
    if format not in FORMATS:
        raise unknown("format", format, FORMATS)
    layout.check_part(only, against)
    if format in ("csv", "json"):
        tables = records(folders, score, against, run_ids, Choices(**choices))
        return csv_json.to_csv(tables) if format == "csv" else csv_json.to_json(tables)
    figures = _published(against)
    boards, searches = Choices(**choices).read(folders, score, run_ids, proper=format == "latex")
    searches = [] if boards else searches
    if format == "latex" and only == "leaderboard":
        sections = [Section("", [printed_leaderboard(board)]) for board in boards]
    else:
        sections = [layout.leaderboard_section(board, figures, only) for board in boards]
    sections += map(layout.tuning_section, searches)
    if not any(section.tables for section in sections):
        raise UsageError(f"These results have no {only} table. Leave out --only to see them all.")
    if format == "markdown":
        return markup.to_markdown(sections)
    return latex.to_latex(sections, None if only == "all" else only)


def records(
    folders: Folders,
    score: str,
    against: PathLike | None,
    run_ids: Collection[str] | None,
    choices: "Choices",
) -> list[csv_json.Record]:
    figures = _published(against)
    boards, searches = choices.read(folders, score, run_ids, proper=False)
    tables = [csv_json.leaderboard_records(board, figures) for board in boards]
    return tables or list(map(csv_json.tuning_records, searches))


def report(
    folders: Folders,
    out: PathLike,
    score: str = "best",
    against: PathLike | None = None,
    *,
    run_ids: Collection[str] | None = None,
    only: str | None = None,
    **choices: Any,
) -> Path:
    """Write ``out/index.html``, which needs no other file, and PNG and PDF in ``out/figures``.

    An ``out`` that ends in ``.html`` names the page itself. The other arguments are those of
    `table`. Returns the page's path.
    """
    layout.check_part(only, against, more=["curves"])
    figures = _published(against)
    boards, searches = Choices(**choices).read(folders, score, run_ids, proper=True)
    # matplotlib takes longer to import than a table takes to make.
    from zobench.results.report.page import write_report

    return write_report(boards, searches, figures, Path(out), only)


@dataclass(frozen=True)
class Choices:
    metric: str | None = None
    """``score`` or ``loss``. Unset, like ``margin`` and ``baseline``, it is a study's own."""
    margin: float | None = None
    """How near the best counts as level."""
    methods: Listed = None
    """Names, ``name@source`` for one version of a plugin, or ``name@key=value``."""
    tasks: Listed = None
    baseline: str | None = None
    """The method that the others are set against."""
    rename: Mapping[str, str] | Listed = None
    """New names for methods, tasks or rows: a mapping, or ``old=New`` texts."""
    at: str | float | None = None
    """Read every run here: ``1500`` steps, ``3000forwards`` or ``90s``."""
    unfinished: bool = False
    """Also show runs that are in progress or were interrupted."""
    target: float | None = None
    """Take speed-ups for this one result: a score in percent, or a loss."""

    def __post_init__(self) -> None:
        Measure(metric=self.metric or "score", margin=self.margin)
        target = self.target
        if target is not None and not (isinstance(target, Real) and math.isfinite(target)):
            raise UsageError(f"--target cannot be {target!r}. Give a score, such as 80, or a loss.")

    def read(
        self, folders: Folders, score: str, run_ids: Collection[str] | None, proper: bool
    ) -> tuple[list[Leaderboard], list[Group]]:
        """The leaderboards, and the groups of tuning trials."""
        Measure(score)
        renamed = selection.renames(self.rename)
        at = None if self.at is None else selection.Point.parse(self.at)
        runs, boards = self.runs(folders, run_ids), []
        for group in entered_groups(runs):
            study = next((run.info.study for run in group.runs if run.info.study), {})
            metric = self.metric or study.get("metric") or "score"
            # A margin is in its metric's units.
            margin = study.get("margin") if metric == (study.get("metric") or "score") else None
            measure = Measure(score, metric, margin if self.margin is None else self.margin)
            baseline = self.baseline or study.get("baseline")
            view = View(baseline, at, Names(renamed, proper), self.target)
            boards.append(Leaderboard(group, measure, view))
        _require_test_loss(runs, Measure(score, self.metric or "score"))
        _check_renames(renamed, boards, runs)
        return boards, split_tables([run for run in runs if run.info.role == "trial"])

    def runs(self, folders: Folders, run_ids: Collection[str] | None) -> list[Run]:
        runs = load_runs(folders, self.unfinished)
        if run_ids is not None:
            wanted = set(run_ids)
            if not (runs := [run for run in runs if run.info.run_id in wanted]):
                raise UsageError(
                    "None of the runs asked for has a result yet. Let one finish first."
                )
        methods = selection.listed(self.methods)
        if self.baseline:
            selection.require_method(runs, self.baseline)
            is_listed = any(
                selection.matches(run, self.baseline) and selection.matches(run, method)
                for run in runs
                for method in methods
            )
            if methods and not is_listed:
                methods.append(self.baseline)
        return selection.select(runs, methods, self.tasks)


def _require_test_loss(runs: list[Run], measure: Measure) -> None:
    done = [run for run in runs if run.info.role == "run" and run.info.status == "done"]
    if measure.metric == "loss" and done and all(math.isnan(r.result(measure)) for r in done):
        raise UsageError(
            "These results were stored in format 1, which has no test loss. Use --metric score, "
            "or run them again into a new --out."
        )


def _check_renames(renamed: Mapping[str, str], boards: list[Leaderboard], runs: list[Run]) -> None:
    known = {name for run in runs for name in (run.info.method, run.info.task)}
    known |= {row.plain_label for board in boards for row in board.rows}
    for name in renamed.keys() - known:
        raise unknown("method, task or row for --rename", name, sorted(known))
    for board in boards:
        for names in ([row.label for row in board.rows], list(map(board.heading, board.tasks))):
            if twice := [name for name in names if names.count(name) > 1]:
                raise UsageError(f"Two rows or tasks would be called {twice[0]!r}. --rename one.")


def _published(path: PathLike | None) -> PublishedResults | None:
    return None if path is None else read_published(Path(path))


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
    return _frame(
        lines_of(records(paths, score, against, run_ids, Choices(**choices)), nulls=False)
    )


def curves(
    paths: Folders,
    score: str = "best",
    run_ids: Collection[str] | None = None,
    *,
    role: str = "run",
    **choices: Any,
) -> "pd.DataFrame":
    """One row for each evaluation of each run, with a column per hyperparameter.

    ``role`` is ``run`` for a leaderboard's runs, ``neighbour`` for a study's shorter ones,
    ``scout`` for those that chose its rates, or ``trial`` for a tuning's.
    Of `table`'s choices, those that pick, cut or rename runs apply.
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

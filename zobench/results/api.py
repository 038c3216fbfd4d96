"""What ``zobench table`` and ``zobench report`` do, as one call each."""

import math
from collections.abc import Collection
from pathlib import Path

from zobench.errors import UsageError, unknown
from zobench.results.analysis.grouping import split_tables
from zobench.results.analysis.leaderboard import Leaderboard, leaderboards
from zobench.results.analysis.published import Figures, read_published
from zobench.results.measure import Measure
from zobench.results.run import Run
from zobench.results.store import Folders, load_runs
from zobench.results.tables import csv_json, layout, markup

FORMATS = ("markdown", "latex", "csv", "json")


def table(
    folders: Folders,
    format: str = "markdown",
    score: str = "best",
    against: Path | None = None,
    run_ids: Collection[str] | None = None,
    *,
    metric: str = "score",
    margin: float | None = None,
    only: str | None = None,
) -> str:
    """The leaderboards of the runs in ``folders``, or a tuning summary if all are trials.

    ``score`` takes each run at its best-on-dev checkpoint or at its end. ``against`` is a CSV
    file of published figures. ``run_ids`` leaves out all other runs. ``metric`` is ``score`` or
    ``loss``, and ``margin`` how near the best counts as level. ``only`` names one part.
    """
    if format not in FORMATS:
        raise unknown("format", format, FORMATS)
    measure, figures = Measure(score, metric, margin), _published(against)
    runs = _load(folders, run_ids)
    boards = _boards(runs, measure)
    searches = [] if boards else split_tables(runs)
    if format in ("csv", "json"):
        tables = [csv_json.leaderboard_records(board, figures) for board in boards]
        tables += map(csv_json.tuning_records, searches)
        return csv_json.to_csv(tables) if format == "csv" else csv_json.to_json(tables)
    sections = [layout.leaderboard_section(board, figures, only) for board in boards]
    sections += map(layout.tuning_section, searches)
    return markup.to_latex(sections) if format == "latex" else markup.to_markdown(sections)


def report(
    folders: Folders,
    out: Path,
    score: str = "best",
    against: Path | None = None,
    *,
    metric: str = "score",
    margin: float | None = None,
    run_ids: Collection[str] | None = None,
) -> Path:
    """Write ``out/index.html``, which needs no other file, and PNG and PDF in ``out/figures``.

    An ``out`` that ends in ``.html`` names the page itself. Returns the page's path.
    """
    measure, figures = Measure(score, metric, margin), _published(against)
    runs = _load(folders, run_ids)
    # matplotlib takes longer to import than a table takes to make.
    from zobench.results.report.page import write_report

    searches = split_tables([run for run in runs if run.info.role == "trial"])
    return write_report(_boards(runs, measure), searches, figures, Path(out))


def _load(folders: Folders, run_ids: Collection[str] | None) -> list[Run]:
    runs = load_runs(folders)
    if run_ids is not None:
        wanted = set(run_ids)
        if not (runs := [run for run in runs if run.info.run_id in wanted]):
            raise UsageError("None of the runs asked for has a result yet. Let one finish first.")
    return runs


def _boards(runs: list[Run], measure: Measure) -> list[Leaderboard]:
    done = [run for run in runs if run.info.role == "run" and run.info.status == "done"]
    if measure.metric == "loss" and done and all(math.isnan(r.result(measure)) for r in done):
        raise UsageError(
            "These results were stored in format 1, which has no test loss. Use --metric score, "
            "or run them again into a new --out."
        )
    return leaderboards(runs, measure)


def _published(path: Path | None) -> Figures | None:
    return None if path is None else read_published(Path(path))

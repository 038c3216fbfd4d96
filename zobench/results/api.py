"""What ``zobench table`` and ``zobench report`` do, as one call each."""

from collections.abc import Collection
from pathlib import Path
from typing import get_args

from zobench.errors import UsageError, unknown
from zobench.results.analysis.grouping import split_tables
from zobench.results.analysis.leaderboard import leaderboards
from zobench.results.analysis.published import Figures, read_published
from zobench.results.run import Score
from zobench.results.store import Folders, load_runs
from zobench.results.tables import csv_json, layout, markup

FORMATS = ("markdown", "latex", "csv", "json")
SCORES: tuple[Score, ...] = get_args(Score)


def table(
    folders: Folders,
    format: str = "markdown",
    score: str = "best",
    against: Path | None = None,
    run_ids: Collection[str] | None = None,
) -> str:
    """The leaderboards of the runs in ``folders``, or a tuning summary if all are trials.

    ``score`` takes each run at its best-on-dev checkpoint or at its end. ``against`` is a CSV
    file of published figures. ``run_ids`` leaves out all other runs.
    """
    if format not in FORMATS:
        raise unknown("format", format, FORMATS)
    chosen, figures = _score(score), _published(against)
    runs = load_runs(folders)
    if run_ids is not None:
        wanted = set(run_ids)
        if not (runs := [run for run in runs if run.info.run_id in wanted]):
            raise UsageError("None of the runs asked for has a result yet. Let one finish first.")
    boards = leaderboards(runs, chosen)
    searches = [] if boards else split_tables(runs)
    if format in ("csv", "json"):
        tables = [csv_json.leaderboard_records(board, figures) for board in boards]
        tables += map(csv_json.tuning_records, searches)
        return csv_json.to_csv(tables) if format == "csv" else csv_json.to_json(tables)
    sections = [layout.leaderboard_section(board, figures) for board in boards]
    sections += map(layout.tuning_section, searches)
    return markup.to_latex(sections) if format == "latex" else markup.to_markdown(sections)


def report(folders: Folders, out: Path, score: str = "best", against: Path | None = None) -> Path:
    """Write ``out/index.html``, which needs no other file, and PNG and PDF in ``out/figures``.

    An ``out`` that ends in ``.html`` names the page itself. Returns the page's path.
    """
    chosen, figures = _score(score), _published(against)
    runs = load_runs(folders)
    # matplotlib takes longer to import than a table takes to make.
    from zobench.results.report.page import write_report

    searches = split_tables([run for run in runs if run.info.role == "trial"])
    return write_report(leaderboards(runs, chosen), searches, figures, Path(out))


def _score(name: str) -> Score:
    for score in SCORES:
        if score == name:
            return score
    raise unknown("score", name, SCORES)


def _published(path: Path | None) -> Figures | None:
    return None if path is None else read_published(Path(path))

"""The tables of a leaderboard, and of a tuning."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from zobench.errors import UsageError, unknown
from zobench.results import wording
from zobench.results.analysis import published
from zobench.results.analysis.grouping import Group
from zobench.results.analysis.leaderboard import Cell, Leaderboard, MethodRow, cost
from zobench.results.analysis.stats import Estimate
from zobench.results.measure import ABSENT, SCORE
from zobench.results.run import Run, group_by
from zobench.results.tables import cells, conclusion, remarks, speedups
from zobench.results.tables.beside_published import beside_published
from zobench.results.tables.conclusion import MARKS
from zobench.results.tables.latex import fits_a_column, width
from zobench.results.tables.markup import Section, Table
from zobench.results.tables.summary import summary_table
from zobench.results.trials import Trial, edges, is_rate, ranked
from zobench.results.wording import amount


def check_part(only: str | None, against: object, more: Sequence[str] = ()) -> None:
    parts = [*_parts(None), "all", *more]
    if only is not None and only not in parts:
        raise unknown("part for --only", only, parts)
    if only == "published" and against is None:
        raise UsageError("--only published needs --against paper, or --against FILE.csv.")


def leaderboard_section(
    board: Leaderboard, against: published.PublishedResults | None, only: str | None = None
) -> Section:
    parts = _parts(against)
    sets = {None: ["summary", "published"], "all": [name for name in parts if name != "summary"]}
    shown = [parts[name] for name in sets.get(only, [only]) if name in parts]
    return Section(board.group.title, [table for part in shown for table in part(board)])


def _parts(
    against: published.PublishedResults | None,
) -> dict[str, Callable[[Leaderboard], Iterable[Table]]]:
    return {
        "summary": summary_table,
        "leaderboard": lambda board: [_leaderboard(board)],
        "speedups": speedups.speedup_table,
        "hardware": _cost_by_hardware,
        "intervals": _intervals,
        "differences": _differences,
        "reach": speedups.reach_table,
        "published": lambda board: beside_published(board, against) if against else [],
    }


def tuning_section(group: Group) -> Section:
    searches = ranked(group.runs)
    table = Table(
        "Best setting on dev for each task and method",
        ["task", "method", "best setting", "dev figure", "trials", "lost", "seeds"],
        notes=remarks.apart(group),
        labels=3,
    )
    for (task, method), trials in searches.items():
        best = trials[0]
        lost = sum(math.isnan(trial.value) for trial in trials)
        keys = wording.differing_keys([trial.hyperparameters for trial in trials])
        shown = wording.settings(best.hyperparameters, keys or best.hyperparameters)
        outcome = ["none finished", ABSENT] if lost == len(trials) else [shown, _dev_figure(best)]
        table.rows.append([task, method, *outcome, *map(str, (len(trials), lost, len(best.runs)))])
    on_edges = [", ".join(edges(trials)) for trials in searches.values()]
    if any(on_edges):
        table.header.append("on an edge")
        for row, names in zip(table.rows, on_edges, strict=True):
            row.append(names or ABSENT)
    else:
        table.notes.append("No winner lies on an edge of what was tried.")
    table.notes.append(
        "Lost: trials with a seed that diverged, was dropped as hopeless, ran out of memory or "
        "failed. They rank last."
    )
    if any(len({len(trial.runs) for trial in trials}) > 1 for trials in searches.values()):
        table.notes.append("The leading settings were run on more seeds, and one of them wins.")
    counts = {(task, len(trials)) for (task, _), trials in searches.items()}
    if len(counts) > len(group.tasks):
        table.notes.append("The number of trials differs between rows, so the tuning is not equal.")
    if group.info.is_measured:
        table.notes += remarks.unsteady_speed(_equally_fast(group.runs), "trials")
    table.notes += sorted({run.info.note for run in group.runs} - {""})
    return Section(f"Tuning: {group.title}", [table])


def _equally_fast(trials: Sequence[Run]) -> Iterator[tuple[str, list[Run]]]:
    """Finished trials that differ in their rates alone. A rank, say, changes a step's cost."""

    def kind(run: Run) -> tuple[str, str]:
        settings = run.info.hyperparameters.items()
        others = sorted((name, value) for name, value in settings if not is_rate(name))
        return f"{run.info.method} on {run.info.task}", repr(others)

    finished = [run for run in trials if run.info.status == "done"]
    return ((name, runs) for (name, _), runs in group_by(finished, kind).items())


def _dev_figure(trial: Trial) -> str:
    if trial.select_by == "dev_score":
        return f"score {SCORE.spell(trial.value)}"
    return f"loss {trial.value:.4g}"


def _leaderboard(board: Leaderboard) -> Table:
    marks, footnotes = remarks.footnotes(board)
    with_cost = bool(board.rows) and len(board.group.timed_on) < 2
    header = ["method", *map(board.heading, board.columns)]
    header += [cells.difference_heading(board)] if board.view.baseline else []
    header += ["steps", "ms/step", "peak MiB"] if with_cost else []
    table = Table(
        cells.caption(board),
        header,
        notes=[
            *remarks.apart(board.group),
            *conclusion.legend(board),
            *footnotes,
            *remarks.remarks(board),
        ],
        cuts=range(1, len(board.columns) + 2),
        conclusions=list(conclusion.conclusions(board)),
    )
    for row in [*board.rows, board.zero_shot]:
        trained = row is not board.zero_shot
        line = [row.name + marks.get(row.label, "")]
        line += [_marked_result(board, row, column) for column in board.columns]
        if board.view.baseline:
            line.append(cells.difference(board, row.at(board.columns[-1])))
        if with_cost:
            line += _cost(row.runs) if trained else [ABSENT] * 3
        table.rows.append(line)
    return table


def _marked_result(board: Leaderboard, row: MethodRow, column: str | None) -> str:
    cell = row.at(column)
    return cells.result(board, row, column, conclusion.mark(cell) if cell else "")


def _cost(runs: Sequence[Run]) -> list[str]:
    spent = cost(runs)
    return [amount(spent.steps), amount(spent.ms_per_step), amount(spent.peak_mib)]


def _cost_by_hardware(board: Leaderboard) -> Iterator[Table]:
    if not board.rows or len(board.group.timed_on) < 2:
        return
    rows = [
        [row.label, hardware or "unknown", *_cost(runs)]
        for row in board.rows
        for hardware, runs in sorted(group_by(row.runs, lambda run: run.info.timed_on).items())
    ]
    yield Table(
        "Time and memory, which are never pooled over different hardware",
        ["method", "hardware", "steps", "ms/step", "peak MiB"],
        sorted(rows, key=lambda line: line[1]),
        labels=2,
    )


def _intervals(board: Leaderboard) -> Iterator[Table]:
    if board.rows and board.seeds[None] > 1:
        caption = "95% interval of the mean (Student's t, over seeds within tasks)"
        yield _by_cell(
            board, caption, board.rows, lambda c: cells.interval(c.estimate, board.scale)
        )


def _differences(board: Leaderboard) -> Iterator[Table]:
    if board.reference and len(board.rows) > 1:
        caption = f"Difference to {board.reference.label} on paired seeds, with its 95% interval"
        others = [row for row in board.rows if row is not board.reference]
        table = _by_cell(board, caption, others, lambda cell: cells.difference(board, cell))
        table.notes = ["These describe the scores at one checkpoint. Speed-ups say who is ahead."]
        yield table


def _by_cell(
    board: Leaderboard, caption: str, rows: list[MethodRow], show: Callable[[Cell], str]
) -> Table:
    def text(cell: Cell | None) -> str:
        return show(cell) if cell and cell.finished else ABSENT

    lines = [[row.label, *(text(row.at(column)) for column in board.columns)] for row in rows]
    return Table(caption, ["method", *map(board.heading, board.columns)], lines)


def printed_leaderboard(board: Leaderboard) -> Table:
    """The zero-shot row goes if that is what it takes to fit one column."""
    whole = _printed(board, [*board.rows, board.zero_shot])
    if (
        board.rows
        and not fits_a_column(whole)
        and fits_a_column(less := _printed(board, board.rows))
    ):
        return less
    return whole


def _printed(board: Leaderboard, rows: list[MethodRow]) -> Table:
    marks, footnotes = remarks.footnotes(board)
    lines = [["", *(board.heading(column, capital=True) for column in board.columns)]]
    for row in rows:
        name = row.label.capitalize() if row is board.zero_shot else row.label
        dagger = "†" if row in board.rows and row.first_order else ""
        lines.append([name + dagger + marks.get(name, "")])
        lines[-1] += [_printed_result(board, row, column) for column in board.columns]
    caption = [
        f"{cells.caption(board)} ({board.group.title.replace(' · ', ', ')}).",
        *conclusion.legend(board),
        *(["†: first-order reference."] if any(row.first_order for row in board.rows) else []),
    ]
    if board.view.baseline:
        lines[0].append("Δ")
        for row, line in zip(rows, lines[1:], strict=True):
            line.append(_printed_difference(board, row))
        subject = (
            f"{board.heading(board.columns[-1])} {cells.difference_heading(board, brief=True)}"
        )
        caption.append(f"Δ: paired difference, {subject}, ± its 95% interval.")
    turned = [list(column) for column in zip(*lines, strict=True)]
    notes = [*footnotes, *remarks.remarks(board, brief=True)]
    return min(
        (Table(" ".join(caption), each[0], each[1:], notes) for each in (lines, turned)), key=width
    )


def _printed_difference(board: Leaderboard, row: MethodRow) -> str:
    cell = row.at(board.columns[-1])
    if cell is None or (gap := cell.difference) is None or not math.isfinite(gap.mean):
        return ABSENT
    spread = max(gap.high - gap.mean, gap.mean - gap.low)
    return ("+" if gap.mean >= 0 else "") + cells.mean_and_std(
        Estimate(gap.mean, spread), board.scale
    )


def _printed_result(board: Leaderboard, row: MethodRow, column: str | None) -> str:
    cell = row.at(column)
    return cells.result(board, row, column, MARKS.get((cell and cell.verdict) or "", ""))

"""Laying results out as tables of plain text, which every output format then escapes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from zobench.results import wording
from zobench.results.analysis import published
from zobench.results.analysis.curves import AXES, Reach, cost_to_reach
from zobench.results.analysis.grouping import Group
from zobench.results.analysis.leaderboard import Cell, Leaderboard, Row, cost
from zobench.results.analysis.stats import Estimate
from zobench.results.run import Run, group_by
from zobench.results.tables import remarks
from zobench.results.trials import Trial, ranked
from zobench.results.wording import ABSENT, amount, figure


class Best(str):
    """Text to be set in bold."""


@dataclass
class Table:
    caption: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    labels: int = 1
    """How many leading columns name the row. They are repeated when a wide table is cut."""
    cuts: Sequence[int] | None = None
    """The columns before which a wide table may be cut. None allows any."""


@dataclass
class Section:
    title: str
    tables: list[Table]


def leaderboard_section(board: Leaderboard, against: published.Figures | None) -> Section:
    tables = [_leaderboard(board)]
    if board.rows:
        if len(board.group.hardware) > 1:
            tables.append(_cost_by_hardware(board))
        tables += [*_statistics(board), *_cost_to_reach(board)]
    if against is not None:
        tables.append(_beside_published(board, against))
    return Section(board.group.title, tables)


def tuning_section(group: Group) -> Section:
    searches = ranked(group.runs)
    table = Table(
        "Best setting on dev for each task and method",
        ["task", "method", "best setting", "dev figure", "trials", "lost", "seeds"],
        notes=_apart(group),
        labels=3,
    )
    for (task, method), trials in searches.items():
        best = trials[0]
        lost = sum(math.isnan(trial.value) for trial in trials)
        keys = wording.differing_keys([trial.hyperparameters for trial in trials])
        shown = wording.settings(best.hyperparameters, keys or best.hyperparameters)
        outcome = ["none finished", ABSENT] if lost == len(trials) else [shown, _dev_figure(best)]
        table.rows.append([task, method, *outcome, *map(str, (len(trials), lost, len(best.runs)))])
    table.notes.append("Lost: trials with a diverged, oom or failed seed. They rank last.")
    if len({len(trials) for trials in searches.values()}) > 1:
        table.notes.append("The number of trials differs between rows, so the tuning is not equal.")
    table.notes += sorted({run.info.note for run in group.runs} - {""})
    return Section(f"Tuning: {group.title}", [table])


def row_name(row: Row) -> str:
    kinds = {" (first-order)": row.first_order, " (experimental)": row.experimental}
    return row.label + "".join(text for text, applies in kinds.items() if applies and row.method)


def _dev_figure(trial: Trial) -> str:
    if trial.select_by == "dev_score":
        return f"score {figure(trial.value, objective=False)}"
    return f"loss {trial.value:.4g}"


def _apart(group: Group) -> list[str]:
    reason = group.apart_because
    return [f"Kept apart from other results, which differ in: {reason}."] if reason else []


def _headings(board: Leaderboard) -> list[str]:
    return ["average" if column is None else column for column in board.columns]


def _leaderboard(board: Leaderboard) -> Table:
    marks, footnotes = remarks.footnotes(board)
    with_cost = bool(board.rows) and len(board.group.hardware) < 2
    table = Table(
        _caption(board),
        ["method", *_headings(board), *(["steps", "ms/step", "peak MiB"] if with_cost else [])],
        notes=[*_apart(board.group), *footnotes, *remarks.remarks(board)],
        cuts=range(1, len(board.columns) + 2),
    )
    for row in [*board.rows, board.zero_shot]:
        trained = row is not board.zero_shot
        line = [row_name(row) + marks.get(row.label, "")]
        line += [_result(board, row, column) for column in board.columns]
        if with_cost:
            line += _cost(row.runs) if trained else [ABSENT] * 3
        table.rows.append(line)
    return table


def _caption(board: Leaderboard) -> str:
    when = "at the best-on-dev checkpoint" if board.score == "best" else "at the end of the run"
    seeds = f"mean ± std over {board.seeds[None]} seeds" if board.seeds[None] > 1 else "one seed"
    if board.is_objective:
        when = "at the best evaluation" if board.score == "best" else when
        return f"Objective (lower is better) {when if board.rows else 'at step 0'}, {seeds}"
    f1 = [task for task, info in board.group.tasks.items() if info.metric == "f1"]
    metric = "F1" if f1 == board.tasks else "accuracy"
    if f1 and metric != "F1":
        metric += f" (F1 for {wording.some(f1)})"
    return f"Test {metric} in percent {when if board.rows else 'at step 0'}, {seeds}"


def _result(board: Leaderboard, row: Row, column: str | None) -> str:
    cell = row.at(column)
    if cell is None:
        return "incomplete" if column is None else "missing"
    unfinished = cell.unfinished if row is not board.zero_shot else {}
    remark = [f"{number} {status}" for status, number in unfinished.items()]
    if not math.isfinite(cell.estimate.mean) or (unfinished and not cell.finished):
        return ", ".join(remark) or "no score"
    text = _mean_and_std(cell.estimate, board.is_objective) + (" ≈" if cell.tied else "")
    if column is None and remark:
        remark = [f"{sum(unfinished.values())} lost"]
    if cell.estimate.seeds + unfinished.get("failed", 0) < board.seeds[None]:
        remark.append(f"n={cell.estimate.seeds}")
    text += f" ({', '.join(remark)})" if remark else ""
    return Best(text) if cell.best else text


def _mean_and_std(value: Estimate, objective: bool) -> str:
    mean = figure(value.mean, objective)
    if not math.isfinite(value.std):
        return mean
    return f"{mean} ± {f'{value.std:.1e}' if objective else figure(value.std, objective)}"


def _cost(runs: Sequence[Run]) -> list[str]:
    spent = cost(runs)
    return [amount(spent.steps), amount(spent.ms_per_step), amount(spent.peak_mib)]


def _cost_by_hardware(board: Leaderboard) -> Table:
    rows = [
        [row.label, hardware or "unknown", *_cost(runs)]
        for row in board.rows
        for hardware, runs in sorted(group_by(row.runs, lambda run: run.info.hardware).items())
    ]
    return Table(
        "Time and memory, which are never pooled over different hardware",
        ["method", "hardware", "steps", "ms/step", "peak MiB"],
        sorted(rows, key=lambda line: line[1]),
        labels=2,
    )


def _statistics(board: Leaderboard) -> Iterator[Table]:
    def interval(value: Estimate, signed: bool = False) -> str:
        if math.isnan(value.low):
            return "(1 seed)" if value.seeds == 1 and math.isfinite(value.mean) else ABSENT
        ends = (figure(end, board.is_objective, signed) for end in (value.low, value.high))
        return f"[{', '.join(ends)}]"

    def difference(cell: Cell) -> str:
        gap = cell.difference
        if gap is None or not math.isfinite(gap.mean):
            return ABSENT
        return f"{figure(gap.mean, board.is_objective, True)} {interval(gap, True)}"

    def table(caption: str, rows: list[Row], show: Callable[[Cell], str]) -> Table:
        def text(cell: Cell | None) -> str:
            return show(cell) if cell and cell.finished else ABSENT

        lines = [[row.label, *(text(row.at(column)) for column in board.columns)] for row in rows]
        return Table(caption, ["method", *_headings(board)], lines)

    if board.seeds[None] > 1:
        caption = "95% interval of the mean (t-scaled bootstrap over seeds within tasks)"
        yield table(caption, board.rows, lambda cell: interval(cell.estimate))
    if board.reference and len(board.rows) > 1:
        caption = f"Difference to {board.reference.label} on paired seeds, with its 95% interval"
        yield table(caption, [row for row in board.rows if row is not board.reference], difference)


def _cost_to_reach(board: Leaderboard) -> Iterator[Table]:
    if board.reference is None or len(board.rows) < 2:
        return
    races = {task: cost_to_reach(board, task) for task in board.tasks}
    held = {task: each for task, each in races.items() if not each.no_target_because}
    goal = "objective" if board.is_objective else "score"
    table = Table(
        f"Cost to reach the final {goal} of {board.reference.label}, with the speed-up over it",
        cuts=range(1, len(AXES) * len(held), len(AXES)),
    )
    if held:
        table.header = ["method"]
        for task in held:
            table.header += [f"{task}: steps", "forwards", "seconds"]
        table.rows = [
            [row.label, *(text for each in held.values() for text in _reach(each.rows[row.label]))]
            for row in board.rows
        ]
        targets = (
            f"{figure(each.target, board.is_objective)} on {task}"
            + (" (dev)" if each.column == "dev_score" else "")
            for task, each in held.items()
        )
        own = "whole run" if board.is_objective else "own cost to get there"
        table.notes = [
            f"Targets: {wording.some(targets, 20)}.",
            "Cost: first evaluation at which the mean curve is there. "
            f"Speed-up: MeZO's {own} divided by it.",
        ]
        if len(board.group.hardware) > 1:
            table.notes.append("Seconds are left out where the runs were on different hardware.")
    table.notes += [
        f"No target on {t}: {r.no_target_because}." for t, r in races.items() if r.no_target_because
    ]
    yield table


def _reach(reach: Reach) -> list[str]:
    if not reach.costs:
        return [reach.outcome, ABSENT, ABSENT]
    return [
        amount(reach.costs[axis]) + (f" ({ratio:.2f}×)" if math.isfinite(ratio) else "")
        for axis, ratio in reach.speedups.items()
    ]


def _beside_published(board: Leaderboard, against: published.Figures) -> Table:
    table = Table(f"Published figures beside ours. Source: {against.credit}", labels=2)
    matches = against.matching(board.group)
    if not matches:
        table.notes = [f"None is shown: {against.why_none_match(board.group)}."]
        return table
    tasks = sorted({match.task for match in matches})
    table.header, table.cuts = ["method", "experiment"], range(2, 2 + 2 * len(tasks), 2)
    table.header += [f"{task}: {whose}" for task in tasks for whose in ("ours", "published")]
    lines = group_by(matches, lambda match: (match.method, match.experiment))
    for (method, experiment), own in sorted(lines.items()):
        theirs = {m.task: _mean_and_std(Estimate(m.mean, m.std), objective=False) for m in own}
        for row in [row for row in board.rows if row.method == method] or [Row(method, method, {})]:
            line = [row.label, experiment or ABSENT]
            for task in tasks:
                ours = _result(board, row, task).replace(" ≈", "") if row.cells else "not run"
                line += ["".join(ours), theirs.get(task, ABSENT)]
            table.rows.append(line)
    table.notes = [
        "Published figures are quoted, not measured here. Model, task, metric and steps match; "
        "samples, seeds and tuning may not."
    ]
    return table

"""Laying results out as tables of plain text, which every output format then escapes."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from zobench.errors import unknown
from zobench.results import wording
from zobench.results.analysis import published
from zobench.results.analysis.curves import AXES, Reach, cost_to_reach
from zobench.results.analysis.grouping import Group
from zobench.results.analysis.leaderboard import Cell, Leaderboard, Row, cost
from zobench.results.analysis.stats import Estimate
from zobench.results.measure import ABSENT, SCORE, Scale
from zobench.results.run import Run, group_by
from zobench.results.tables import conclusion, remarks
from zobench.results.trials import Trial, edges, ranked
from zobench.results.wording import amount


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
    conclusions: list[str] = field(default_factory=list)


@dataclass
class Section:
    title: str
    tables: list[Table]


def leaderboard_section(
    board: Leaderboard, against: published.Figures | None, only: str | None = None
) -> Section:
    parts: dict[str, Callable[[], Iterable[Table]]] = {
        "leaderboard": lambda: [_leaderboard(board)],
        "hardware": lambda: _cost_by_hardware(board),
        "intervals": lambda: _intervals(board),
        "differences": lambda: _differences(board),
        "reach": lambda: _cost_to_reach(board),
        "published": lambda: [_beside_published(board, against)] if against else [],
    }
    if only is not None and only not in parts:
        raise unknown("part for --only", only, parts)
    chosen = [parts[only]] if only else parts.values()
    return Section(board.group.title, [table for part in chosen for table in part()])


def tuning_section(group: Group) -> Section:
    searches = ranked(group.runs)
    table = Table(
        "Best setting on dev for each task and method",
        ["task", "method", "best setting", "dev figure", "trials", "lost", "seeds", "on an edge"],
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
        table.rows[-1].append(", ".join(edges(trials)) or ABSENT)
    table.notes.append("Lost: trials with a diverged, oom or failed seed. They rank last.")
    if any(len({len(trial.runs) for trial in trials}) > 1 for trials in searches.values()):
        table.notes.append("The leading settings were run on more seeds, and one of them wins.")
    counts = {(task, len(trials)) for (task, _), trials in searches.items()}
    if len(counts) > len(group.tasks):
        table.notes.append("The number of trials differs between rows, so the tuning is not equal.")
    table.notes += sorted({run.info.note for run in group.runs} - {""})
    return Section(f"Tuning: {group.title}", [table])


def row_name(row: Row) -> str:
    kinds = {" (first-order)": row.first_order, " (experimental)": row.experimental}
    return row.label + "".join(text for text, applies in kinds.items() if applies and row.method)


def _dev_figure(trial: Trial) -> str:
    if trial.select_by == "dev_score":
        return f"score {SCORE.spell(trial.value)}"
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
        notes=[
            *_apart(board.group),
            *conclusion.legend(board),
            *footnotes,
            *remarks.remarks(board),
        ],
        cuts=range(1, len(board.columns) + 2),
        conclusions=list(conclusion.conclusions(board)),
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
    when = (
        "at the best-on-dev checkpoint"
        if board.measure.score == "best"
        else "at the end of the run"
    )
    most = board.seeds[None]
    uneven = any(len(cell.runs) < most for row in board.rows for cell in row.cells.values())
    seeds = f"mean ± std over {'up to ' * uneven}{most} seeds" if most > 1 else "one seed"
    if board.is_objective:
        when = "at the best evaluation" if board.measure.score == "best" else when
        return f"Objective (lower is better) {when if board.rows else 'at step 0'}, {seeds}"
    if not board.scale.is_score:
        return f"Test loss (lower is better) {when if board.rows else 'at step 0'}, {seeds}"
    f1 = [task for task, info in board.group.tasks.items() if info.metric == "f1"]
    metric = "F1" if f1 == board.tasks else "accuracy"
    if f1 and metric != "F1":
        metric += f" (F1 for {wording.some(f1)})"
    return f"Test {metric} in percent {when if board.rows else 'at step 0'}, {seeds}"


def _result(board: Leaderboard, row: Row, column: str | None, marked: bool = True) -> str:
    cell = row.at(column)
    if cell is None:
        return "incomplete" if column is None else "missing"
    unfinished = cell.unfinished if row is not board.zero_shot else {}
    mark = conclusion.mark(cell) if marked else ""
    remark = [f"{number} {status}" for status, number in unfinished.items()]
    if not math.isfinite(cell.estimate.mean) or (unfinished and not cell.finished):
        return (", ".join(remark) or f"no {board.scale.name}") + mark
    text = _mean_and_std(cell.estimate, board.scale) + mark
    if column is None and remark:
        remark = [f"{sum(unfinished.values())} lost"]
    if cell.estimate.seeds + unfinished.get("failed", 0) < board.seeds[None]:
        remark.append(f"n={cell.estimate.seeds}")
    text += f" ({', '.join(remark)})" if remark else ""
    return Best(text) if cell.best else text


def _mean_and_std(value: Estimate, scale: Scale) -> str:
    mean = scale.spell(value.mean)
    if not math.isfinite(value.std):
        return mean
    return f"{mean} ± {f'{value.std:.1e}' if scale.name == 'objective' else scale.spell(value.std)}"


def _cost(runs: Sequence[Run]) -> list[str]:
    spent = cost(runs)
    return [amount(spent.steps), amount(spent.ms_per_step), amount(spent.peak_mib)]


def _cost_by_hardware(board: Leaderboard) -> Iterator[Table]:
    if not board.rows or len(board.group.hardware) < 2:
        return
    rows = [
        [row.label, hardware or "unknown", *_cost(runs)]
        for row in board.rows
        for hardware, runs in sorted(group_by(row.runs, lambda run: run.info.hardware).items())
    ]
    yield Table(
        "Time and memory, which are never pooled over different hardware",
        ["method", "hardware", "steps", "ms/step", "peak MiB"],
        sorted(rows, key=lambda line: line[1]),
        labels=2,
    )


def _intervals(board: Leaderboard) -> Iterator[Table]:
    if board.rows and board.seeds[None] > 1:
        caption = "95% interval of the mean (t-scaled bootstrap over seeds within tasks)"
        yield _by_cell(board, caption, board.rows, lambda c: _interval(c.estimate, board.scale))


def _differences(board: Leaderboard) -> Iterator[Table]:
    def difference(cell: Cell) -> str:
        gap = cell.difference
        if gap is None or not math.isfinite(gap.mean):
            return ABSENT
        return f"{board.scale.spell(gap.mean, True)} {_interval(gap, board.scale, True)}"

    if board.reference and len(board.rows) > 1:
        caption = f"Difference to {board.reference.label} on paired seeds, with its 95% interval"
        others = [row for row in board.rows if row is not board.reference]
        table = _by_cell(board, caption, others, difference)
        table.notes = ["Each interval holds by itself. Only verdicts allow for many comparisons."]
        yield table


def _interval(value: Estimate, scale: Scale, signed: bool = False) -> str:
    if math.isnan(value.low):
        return "(1 seed)" if value.seeds == 1 and math.isfinite(value.mean) else ABSENT
    return f"[{scale.spell(value.low, signed)}, {scale.spell(value.high, signed)}]"


def _by_cell(
    board: Leaderboard, caption: str, rows: list[Row], show: Callable[[Cell], str]
) -> Table:
    def text(cell: Cell | None) -> str:
        return show(cell) if cell and cell.finished else ABSENT

    lines = [[row.label, *(text(row.at(column)) for column in board.columns)] for row in rows]
    return Table(caption, ["method", *_headings(board)], lines)


def _cost_to_reach(board: Leaderboard) -> Iterator[Table]:
    if board.reference is None or len(board.rows) < 2:
        return
    by_task = {task: cost_to_reach(board, task) for task in board.tasks}
    held = {task: each for task, each in by_task.items() if not each.no_target_because}
    table = Table(
        f"Cost to reach the final {board.scale.name} of {board.reference.label}, "
        "with the speed-up over it",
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
            f"{board.scale.spell(each.target)} on {task}"
            + (" (dev)" if each.column != board.scale.column else "")
            for task, each in held.items()
        )
        own = "whole run" if board.is_objective else "own cost to get there"
        table.notes = [
            f"Targets: {wording.some(targets, 20)}.",
            "Cost: the median seed's, at the first evaluation where the mean curve is there, with "
            "its 95% interval from three seeds on. "
            f"Speed-up: MeZO's {own} divided by it.",
        ]
        if len(board.group.hardware) > 1:
            table.notes.append("Seconds are left out where the runs were on different hardware.")
    table.notes += [
        f"No target on {t}: {r.no_target_because}."
        for t, r in by_task.items()
        if r.no_target_because
    ]
    yield table


def _reach(reach: Reach) -> list[str]:
    if not reach.costs:
        return [reach.outcome, ABSENT, ABSENT]
    texts = []
    for axis, ratio in reach.speedups.items():
        text = amount(reach.costs[axis])
        if axis in reach.cost_intervals:
            low, high = reach.cost_intervals[axis]
            text += f" [{amount(low)}, {amount(high) if math.isfinite(high) else 'never'}]"
        texts.append(text + (f" ({ratio:.2f}×)" if math.isfinite(ratio) else ""))
    return texts


def _beside_published(board: Leaderboard, against: published.Figures) -> Table:
    table = Table(f"Published figures beside ours. Source: {against.credit}", labels=2)
    if not board.scale.is_score:
        table.notes = ["None is shown: published figures are scores, and this table is not."]
        return table
    matches = against.matching(board.group)
    if not matches:
        table.notes = [f"None is shown: {against.why_none_match(board.group)}."]
        return table
    tasks = sorted({match.task for match in matches})
    table.header, table.cuts = ["method", "experiment"], range(2, 2 + 2 * len(tasks), 2)
    table.header += [f"{task}: {whose}" for task in tasks for whose in ("ours", "published")]
    lines = group_by(matches, lambda match: (match.method, match.experiment))
    for (method, experiment), own in sorted(lines.items()):
        theirs = {m.task: _mean_and_std(Estimate(m.mean, m.std), SCORE) for m in own}
        for row in [row for row in board.rows if row.method == method] or [Row(method, method, {})]:
            line = [row.label, experiment or ABSENT]
            for task in tasks:
                ours = _result(board, row, task, marked=False) if row.cells else "not run"
                line += ["".join(ours), theirs.get(task, ABSENT)]
            table.rows.append(line)
    table.notes = [
        "Published figures are quoted, not measured here. Model, task, metric and steps match; "
        "samples, seeds and tuning may not."
    ]
    return table

"""Speed-ups as text: their table, their sentences, and what they cover."""

import math
import shlex
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from zobench.budgets import AXES, BUDGETS
from zobench.results import wording
from zobench.results.analysis.leaderboard import UNTUNED, Leaderboard, MethodRow, cost
from zobench.results.analysis.speedup import LEAST_SEEDS, Speedup
from zobench.results.measure import ABSENT
from zobench.results.run import group_by
from zobench.results.schema import NAN
from zobench.results.tables import remarks
from zobench.results.tables.markup import Table
from zobench.results.wording import METHODS

_PRIMARY = "conmezo"
_MOST_SENTENCES = 2


def speedup_table(board: Leaderboard) -> Iterator[Table]:
    if board.reference is None or len(board.rows) < 2:
        return
    columns: list[str | None] = [*board.tasks, *([None] if len(board.tasks) > 1 else [])]
    yield Table(
        f"{heading(board)}, with its 95% interval",
        ["method", *(board.heading(column) if column else "overall" for column in columns)],
        [[row.label, *(text(board, row, column) for column in columns)] for row in board.rows],
        notes=[*remarks.overruns(board), *notes(board)],
        conclusions=[" ".join(sentences(board))] if board.has_speedups else [],
    )


def reach_table(board: Leaderboard) -> Iterator[Table]:
    if board.reference is None or len(board.rows) < 2:
        return
    goal = "the target" if board.target is not None else f"where {board.reference.label} ends"
    header = [f"{board.heading(task)}: {axis}" for task in board.tasks for axis in AXES]
    rows, why = [], [] if board.has_speedups else list(notes(board))
    for row in board.rows:
        found = (each for task in board.tasks for each in reach(board, row, task).values())
        texts = (f"{wording.amount(c)} ({s:.2f}×)" if c > 0 else ABSENT for c, s in found)
        rows.append([row.label, *texts])
    yield Table(f"Cost to reach {goal}, with the speed-up", ["method", *header], rows, why)


def reach(board: Leaderboard, row: MethodRow, task: str) -> dict[str, tuple[float, float]]:
    """On each axis, what the row needs for the baseline's result, and its speed-up there."""
    found = board.speedup(row, task)
    if board.reference is None or not found.logs:
        return dict.fromkeys(AXES, (NAN, NAN))
    ours, theirs = (cost(each.cells[task].runs) for each in (row, board.reference))
    overrun, shares = row.cells[task].overrun, found.baseline_share / found.value
    needs = {a: getattr(ours, a) * shares / (1 if a == "seconds" else overrun) for a in AXES}
    # A run ends a little short of its limit.
    axis = BUDGETS[board.group.info.budget].axis
    needs[axis] = getattr(theirs, axis) * shares
    return {a: (needs[a], found.baseline_share * getattr(theirs, a) / needs[a]) for a in AXES}


def heading(board: Leaderboard) -> str:
    assert board.reference is not None
    unit, target = BUDGETS[board.group.info.budget].axis, board.target
    goal = f"equal {board.scale.name}"
    if target is not None:
        goal = f"{board.scale.name} {board.scale.spell(target)}"
    return f"Speed-up over {board.reference.label} in {unit} to {goal}"


def text(board: Leaderboard, row: MethodRow, column: str | None) -> str:
    if row is board.reference:
        return "baseline"
    found = board.speedup(row, column)
    if math.isnan(found.value):
        return "not reached" if found.why_none.startswith("it does not reach") else ABSENT
    return "".join(_spelled(found))


def sentences(board: Leaderboard) -> Iterator[str]:
    """One for each of the user's own methods, or else the primary one; then who else differs."""
    assert board.reference is not None
    names, rivals = replace(board.view.names, proper=True), _rivals(board)
    found = {row: each for row in rivals if not math.isnan((each := board.speedup(row)).value)}

    def name(row: MethodRow) -> str:
        return names.row(row.plain_label, row.method)

    baseline = name(board.reference)
    ordered = sorted(found, key=lambda row: -found[row].value)
    own = [row for row in ordered if row.method not in METHODS][:_MOST_SENTENCES]
    named = own or [row for row in ordered if row.method == _PRIMARY][:1] or ordered[:1]
    for row in named:
        each = found[row]
        value, interval = _spelled(each)
        yield f"{name(row)} is {value} times as fast as {baseline}{interval}."
        # Read alone, "8 times as fast (0.7 to 29)" sounds like a finding.
        if each.low <= 1 <= each.high:
            yield f"The interval includes 1, so {name(row)} is not shown to differ in speed."
        elif each.seeds < LEAST_SEEDS:
            yield f"With under {LEAST_SEEDS} seeds, {name(row)} is not shown to differ in speed."
    if len(found) > len(named) and any(not math.isnan(each.low) for each in found.values()):
        faster = wording.some(name(row) for row in ordered if found[row].low > 1)
        slower = wording.some(name(row) for row in ordered if found[row].high < 1)
        yield f"Shown to be faster: {faster or 'none'}. Shown to be slower: {slower or 'none'}."
    if rivals and not found:
        # "No speed-up" would read as a finding that it is not faster.
        row = min(rivals, key=lambda row: (row.method in METHODS, row.method != _PRIMARY))
        why = board.speedup(row).why_none
        yield f"{name(row)} cannot be compared with {baseline} for speed: {why}."


def notes(board: Leaderboard) -> Iterator[str]:
    """Why rows have no speed-up, and what those that have one rest on."""
    rivals = [row for row in board.rows if row is not board.reference]
    found = [(row, board.speedup(row, task)) for row in rivals for task in board.tasks]
    reasons = group_by((pair for pair in found if pair[1].why_none), lambda p: p[1].why_none)
    if any(why.endswith(UNTUNED) for why in reasons):
        untuned = [row for row in board.rows if not row.is_tuned]
        who = "all rows" if untuned == board.rows else wording.some(row.label for row in untuned)
        yield (
            f"Not tuned for this model, task and length: {who}. A difference may be due to the "
            "rate alone, so it gives no speed-up or verdict. To tune: "
            + _tuning_command(untuned[0])
        )
    for why, own in reasons.items():
        if not why.endswith(UNTUNED):
            fix = ". Add mezo to --methods, or give a --baseline" if board.reference is None else ""
            yield f"No speed-up for {wording.some(row.label for row, _ in own)}: {why}{fix}."
    if any(each.from_curves for _, each in found):
        yield "The starts of runs stand in for shorter runs, without a rate for each length."
    on_dev = [task for task in board.tasks if board.curve_column(task) != board.scale.column]
    if on_dev and board.has_speedups:
        yield f"Dev curves stand in for test curves on {wording.some(map(board.heading, on_dev))}."


def _tuning_command(row: MethodRow) -> str:
    given = dict(pairwise(shlex.split(row.runs[0].info.command)))
    flags = [word for f in ("--suite", "--model") if f in given for word in (f, given[f])]
    return shlex.join(["zobench", "compare", *flags, "--within", "12h"])


def _rivals(board: Leaderboard) -> list[MethodRow]:
    return [row for row in board.rows if row is not board.reference and not row.first_order]


def _spelled(found: Speedup) -> tuple[str, str]:
    """The figure, and its interval. Beyond the ruler, the figure is the interval's one end."""
    if len(found.bounds) == 1 and not found.low <= 1 <= found.high:
        word, end = ("over", found.low) if "lower" in found.bounds else ("under", found.high)
        return f"{word} {_number(found.value if math.isnan(end) else end)}", ""
    interval = f" ({_number(found.low)} to {_number(found.high)})"
    return _number(found.value), "" if math.isnan(found.low) else interval


def _number(value: float) -> str:
    return f"{value:.2f}" if value < 10 else wording.amount(value) if value < 1e4 else "any"

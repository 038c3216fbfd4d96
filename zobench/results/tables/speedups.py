"""Speed-ups as text: their table, their sentences, and what they cover."""

import math
from collections.abc import Iterator
from dataclasses import replace

from zobench.budgets import BUDGETS
from zobench.results import wording
from zobench.results.analysis.leaderboard import Leaderboard, MethodRow
from zobench.results.analysis.speedup import LEAST_SEEDS, Speedup
from zobench.results.measure import ABSENT
from zobench.results.tables.markup import Table
from zobench.results.wording import METHODS

_PRIMARY = "conmezo"
_MOST_SENTENCES = 2


def speedup_table(board: Leaderboard) -> Iterator[Table]:
    if not board.has_speedups:
        return
    columns: list[str | None] = [*board.tasks, *([None] if len(board.tasks) > 1 else [])]
    yield Table(
        f"{heading(board)}, with its 95% interval",
        ["method", *(board.heading(column) if column else "overall" for column in columns)],
        [[row.label, *(text(board, row, column) for column in columns)] for row in board.rows],
        notes=list(notes(board, columns)),
        conclusions=[" ".join(sentences(board))],
    )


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
    return f"{_number(found.value)}{_range(found)}" + ", stops short" * board.stops_short(found)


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
        short = ", and stops short of its result" * board.stops_short(each)
        speed = f"{_number(each.value)} times as fast as {baseline}{_range(each)}"
        yield f"{name(row)} is {speed}{short}."
        # Read alone, "8 times as fast (0.7 to 29)" sounds like a finding.
        if each.low <= 1 <= each.high:
            yield f"The interval includes 1, so {name(row)} is not shown to differ in speed."
        elif each.seeds < LEAST_SEEDS:
            yield f"With under {LEAST_SEEDS} seeds, {name(row)} is not shown to differ in speed."
    if len(found) > len(named) and any(not math.isnan(each.low) for each in found.values()):
        faster = wording.some(name(row) for row in ordered if found[row].low > 1)
        slower = wording.some(name(row) for row in ordered if found[row].high < 1)
        yield f"Shown to be faster: {faster or 'none'}. Shown to be slower: {slower or 'none'}."
    if not rivals:
        yield f"No rival was run, so there is no speed to compare with {baseline}'s."
    elif not found:
        # "No speed-up" would read as a finding that it is not faster.
        why = board.speedup(rivals[0]).why_none
        yield f"{name(rivals[0])} cannot be compared with {baseline} for speed: {why}."


def coverage(board: Leaderboard) -> str:
    """What the intervals allow for. Empty if there are none."""
    found = {row: each for row in _rivals(board) if (each := board.speedup(row)).seeds}
    if not found:
        return ""
    if max(each.seeds for each in found.values()) < LEAST_SEEDS:
        return f"An interval needs {LEAST_SEEDS} seeds, and these speed-ups are at fixed rates."
    fixed = [row.label for row, each in found.items() if not each.covers_rate]
    if not fixed:
        return "The intervals cover the seeds and the choice of each method's rate."
    if len(fixed) < len(found):
        return (
            f"The intervals cover the seeds and the choice of rate; for {wording.some(fixed, 3)}, "
            "only the seeds."
        )
    return (
        "The intervals cover only the seeds, not the choice of learning rate. "
        "zobench compare covers both."
    )


def shortfall_note(board: Leaderboard, columns: list[str | None]) -> str:
    found = (board.speedup(row, column) for row in board.rows for column in columns)
    if board.reference is None or not any(map(board.stops_short, found)):
        return ""
    margin = board.scale.spell_margin(board.margin)
    return (
        f"Stops short: its best result is over {margin} worse than {board.reference.label}'s. "
        "Its speed is for the results that both reach."
    )


def notes(board: Leaderboard, columns: list[str | None]) -> Iterator[str]:
    if board.target is None:
        yield (
            "The baseline's cost over the method's, for the same mean result, averaged over "
            "results that both reach. A seed that broke down or failed counts as no progress."
        )
    yield from filter(None, [coverage(board), shortfall_note(board, columns)])
    if on_dev := [t for t in board.tasks if board.curve_column(t) != board.scale.column]:
        yield f"Dev curves stand in for test curves on {wording.some(map(board.heading, on_dev))}."
    missing = {
        (why, row.label)
        for row in _rivals(board)
        for task in board.tasks
        if (why := board.speedup(row, task).why_none)
    }
    for why in sorted({why for why, _ in missing}):
        rows = sorted(label for reason, label in missing if reason == why)
        yield f"No speed-up for {wording.some(rows)}: {why}."


def _rivals(board: Leaderboard) -> list[MethodRow]:
    return [row for row in board.rows if row is not board.reference and not row.first_order]


def _range(found: Speedup) -> str:
    return "" if math.isnan(found.low) else f" ({_number(found.low)} to {_number(found.high)})"


def _number(value: float) -> str:
    return f"{value:.2f}" if value < 10 else wording.amount(value) if value < 1e4 else "any"

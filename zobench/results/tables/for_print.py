"""A leaderboard as a paper prints it: results alone, turned whichever way is narrower."""

import math

from zobench.results.analysis.leaderboard import Leaderboard, MethodRow
from zobench.results.analysis.stats import Estimate
from zobench.results.analysis.verdicts import ERROR_RATE
from zobench.results.measure import ABSENT
from zobench.results.tables import cells, remarks
from zobench.results.tables.conclusion import MARKS
from zobench.results.tables.latex import fits_a_column, points
from zobench.results.tables.markup import Table


def printed_leaderboard(board: Leaderboard) -> Table:
    """The zero-shot row goes if that is what it takes to fit one column."""
    whole = _table(board, [*board.rows, board.zero_shot])
    if board.rows and not fits_a_column(whole) and fits_a_column(less := _table(board, board.rows)):
        return less
    return whole


def _table(board: Leaderboard, rows: list[MethodRow]) -> Table:
    marks, footnotes = remarks.footnotes(board)
    lines = [["", *(board.heading(column, capital=True) for column in board.columns)]]
    for row in rows:
        name = row.label.capitalize() if row is board.zero_shot else row.label
        lines.append([name + "†" * (row in board.rows and row.first_order) + marks.get(name, "")])
        lines[-1] += [_result(board, row, column) for column in board.columns]
    caption = [
        f"{cells.caption(board)} ({board.group.title.replace(' · ', ', ')}).",
        *_legend(board),
    ]
    if board.view.baseline:
        lines[0].append("Δ")
        for row, line in zip(rows, lines[1:], strict=True):
            line.append(_difference(board, row))
        subject = (
            f"{board.heading(board.columns[-1])} {cells.difference_heading(board, brief=True)}"
        )
        caption.append(f"Δ: paired difference, {subject}, ± its 95% interval.")
    turned = [list(column) for column in zip(*lines, strict=True)]
    notes = [*footnotes, *remarks.remarks(board, brief=True)]
    return min(
        (Table(" ".join(caption), each[0], each[1:], notes) for each in (lines, turned)), key=points
    )


def _difference(board: Leaderboard, row: MethodRow) -> str:
    cell = row.at(board.columns[-1])
    if cell is None or (gap := cell.difference) is None or not math.isfinite(gap.mean):
        return ABSENT
    spread = max(gap.high - gap.mean, gap.mean - gap.low)
    return "+" * (gap.mean >= 0) + cells.mean_and_std(Estimate(gap.mean, spread), board.scale)


def _result(board: Leaderboard, row: MethodRow, column: str | None) -> str:
    cell = row.at(column)
    return cells.result(board, row, column, MARKS.get((cell and cell.verdict) or "", ""))


def _legend(board: Leaderboard) -> list[str]:
    verdicts = {cell.verdict for row in board.rows for c in board.columns if (cell := row.at(c))}
    meanings = {
        "best": "Bold: best zeroth-order mean.",
        "behind": f"▼: shown to be behind (paired tests, {ERROR_RATE:.0%} error rate per task).",
        "level": f"≈: shown to be within {board.scale.spell_margin(board.margin)} of it.",
        "undecided": "Unmarked: undecided.",
    }
    uses_gradients = ["†: first-order reference."] * any(row.first_order for row in board.rows)
    return [text for verdict, text in meanings.items() if verdict in verdicts] + uses_gradients

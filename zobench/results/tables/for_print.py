"""A leaderboard as a paper prints it: results alone, turned whichever way is narrower."""

from zobench.results.analysis.leaderboard import Leaderboard, Row
from zobench.results.analysis.verdicts import ERROR_RATE
from zobench.results.measure import ABSENT
from zobench.results.tables import cells, remarks
from zobench.results.tables.model import Table

_MARKS = {"behind": " ▼", "level": " ≈"}


def printed_leaderboard(board: Leaderboard) -> Table:
    marks, footnotes = remarks.footnotes(board)
    rows = [*board.rows, board.zero_shot]
    lines = [["", *(board.heading(column, capital=True) for column in board.columns)]]
    for row in rows:
        name = row.label.capitalize() if row is board.zero_shot else row.label
        lines.append([name + "†" * (row in board.rows and row.first_order) + marks.get(name, "")])
        lines[-1] += [_result(board, row, column) for column in board.columns]
    if board.view.baseline:
        lines[0] += [cells.difference_heading(board), "95% interval"]
        for row, line in zip(rows, lines[1:], strict=True):
            gap, _, interval = cells.difference(board, row.at(board.columns[-1])).partition(" ")
            line += [gap, interval or ABSENT]
    turned = [list(column) for column in zip(*lines, strict=True)]
    header, *body = min(lines, turned, key=lambda table: Table("", table[0], table[1:]).width)
    caption = [f"{cells.caption(board)}.", f"{board.group.title.replace(' · ', ', ')}."]
    return Table(
        " ".join(caption + _legend(board)),
        header,
        body,
        [*footnotes, *remarks.remarks(board, brief=True)],
    )


def _result(board: Leaderboard, row: Row, column: str | None) -> str:
    cell = row.at(column)
    return cells.result(board, row, column, _MARKS.get((cell and cell.verdict) or "", ""))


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

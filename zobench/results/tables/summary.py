"""The one screen on which `run` and `compare` end."""

import math
from collections.abc import Iterator

from zobench.results import wording
from zobench.results.analysis.leaderboard import Leaderboard, MethodRow, cost
from zobench.results.measure import ABSENT
from zobench.results.tables import cells, conclusion, remarks, speedups
from zobench.results.tables.markup import Table, line_count

MOST_LINES = 25
"""With the lines that name the report and the full tables, a screen of 28."""
_LEAST_ROWS = 9


def summary_table(board: Leaderboard) -> Iterator[Table]:
    board = board.on_shared_seeds()
    columns: list[str | None] = [None] if board.averaged else [*board.tasks]
    if not board.rows:  # zero-shot scores are read task by task
        columns = board.columns
    header = ["method"]
    if board.reference and board.has_speedups:
        header.append(f"times as fast as {board.reference.label} (95% interval)")
    header += [*map(board.heading, columns), *(["peak memory, MiB"] if board.rows else [])]
    caption = cells.caption(board) + ("; the best is bold" if len(board.rows) > 1 else "")
    if board.has_speedups and board.target is not None:
        caption = f"{speedups.heading(board)}. {caption}"
    table = Table(caption, header, cuts=[1])
    rows, caveats = _fastest_first(board), list(_caveats(board))
    shown, said = len(rows), len(caveats)
    answer = [" ".join(speedups.sentences(board))] if board.has_speedups else []
    table.conclusions = answer + list(conclusion.conclusions(board, only_decided=True))[-1:]
    while True:
        table.rows = [_line(board, row, columns) for row in _kept(board, rows, shown)]
        table.rows.append(_line(board, board.zero_shot, columns))
        left_out = {"row": len(rows) - shown, "note": len(caveats) - said}
        more = " and ".join(wording.count(n, f"more {noun}") for noun, n in left_out.items() if n)
        table.notes = caveats[:said] + ([f"zobench table has {more}."] if more else [])
        if line_count(table) <= MOST_LINES or not said:
            break
        if table.conclusions != answer:
            table.conclusions = answer
        else:
            shown, said = (shown - 1, said) if shown > _LEAST_ROWS else (shown, said - 1)
    yield table


def _fastest_first(board: Leaderboard) -> list[MethodRow]:
    def place(row: MethodRow) -> tuple[bool, float]:
        value = 1.0 if row is board.reference else board.speedup(row).value
        return row.first_order, math.inf if math.isnan(value) else -value

    return sorted(board.rows, key=place) if board.has_speedups else board.rows


def _kept(board: Leaderboard, rows: list[MethodRow], count: int) -> list[MethodRow]:
    """The baseline and the user's own methods are the last to go."""
    first = sorted(rows, key=lambda row: (row is not board.reference, not row.is_users))[:count]
    return [row for row in rows if row in first]


def _line(board: Leaderboard, row: MethodRow, columns: list[str | None]) -> list[str]:
    trained = row is not board.zero_shot
    line = [row.name if trained else f"{row.name} (untrained)"]
    if board.has_speedups:
        line.append(speedups.text(board, row, None) if trained else ABSENT)
    line += [cells.result(board, row, column) for column in columns]
    if board.rows:
        line.append(wording.amount(cost(row.runs).peak_mib) if trained else ABSENT)
    return line


def _caveats(board: Leaderboard) -> Iterator[str]:
    """Those that change the reading, the gravest first."""
    yield from remarks.failed_run_notes(board)
    yield from remarks.unevenly_priced(board)
    yield from remarks.grave_flags(board)
    yield from remarks.warnings(board, most=1)
    if board.has_speedups:
        rows = [row for row in board.rows if not row.first_order]
        if untuned := [row.label for row in rows if row.settings != "tuned"]:
            who = (
                "No method is" if len(untuned) == len(rows) else f"{wording.some(untuned, 4)}: not"
            )
            yield f"{who} tuned here, so a difference may be due to the rate alone."
        yield from filter(None, [speedups.coverage(board)])
    elif len(board.rows) > 1:
        yield "There are no speed-ups without a baseline. Add mezo to --methods."
    yield from sorted({run.info.note for run in board.runs} - {""})
    yield from filter(None, [speedups.shortfall_note(board, [None])])

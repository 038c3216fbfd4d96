"""The default table, which is one screen: speed-ups, scores, settings and memory."""

import math
from collections.abc import Iterator

from zobench.results import wording
from zobench.results.analysis.leaderboard import Leaderboard, MethodRow, cost
from zobench.results.measure import ABSENT
from zobench.results.run import canonical
from zobench.results.tables import cells, remarks, speedups
from zobench.results.tables.markup import Table

_MOST_NOTES = 4


def summary_table(board: Leaderboard) -> Iterator[Table]:
    has_speedups = board.has_speedups
    columns: list[str | None] = [None] if board.averaged and has_speedups else board.columns
    header = ["method"]
    if board.reference and has_speedups:
        header.append(f"times as fast as {board.reference.label} (95%)")
    header += [*map(board.heading, columns), *(["settings", "peak MiB"] if board.rows else [])]
    caption = cells.caption(board)
    if has_speedups and board.target is not None:
        caption = f"{speedups.heading(board)}. {caption}"
    table = Table(caption, header, cuts=range(1, len(header)))
    for row in [*_fastest_first(board), board.zero_shot]:
        is_trained = row is not board.zero_shot
        line = [row.name]
        if has_speedups:
            line.append(speedups.text(board, row, None) if is_trained else ABSENT)
        line += [cells.result(board, row, column) for column in columns]
        if is_trained:
            line += [_settings(row), wording.amount(cost(row.runs).peak_mib)]
        table.rows.append(line + [ABSENT] * (len(header) - len(line)))
    caveats = list(_caveats(board))
    table.notes = caveats[:_MOST_NOTES]
    if (more := len(caveats) - _MOST_NOTES) > 0:
        table.notes.append(f"zobench table --only all has {wording.count(more, 'more note')}.")
    table.conclusions = [" ".join(speedups.sentences(board))] if has_speedups else []
    yield table


def _fastest_first(board: Leaderboard) -> list[MethodRow]:
    def place(row: MethodRow) -> tuple[bool, float]:
        value = board.speedup(row).value
        return row.first_order, math.inf if math.isnan(value) else -value

    return sorted(board.rows, key=place)


def _settings(row: MethodRow) -> str:
    """Its rate and its own batch size. A report lists the rest."""
    used = [cell.runs[0].info.hyperparameters for cell in row.cells.values()]
    keys = [key for key in ("lr", "batch_size") if key in used[0]]
    if len({canonical([each.get(key) for key in keys]) for each in used}) == 1:
        return wording.settings(used[0], keys) or row.settings
    rates = [each["lr"] for each in used if isinstance(each.get("lr"), float)]
    return f"lr={wording.span(rates)}" if rates else row.settings


def _caveats(board: Leaderboard) -> Iterator[str]:
    """Those that change the reading, the gravest first."""
    yield from remarks.apart(board.group)
    yield from remarks.failed_run_notes(board)
    yield from remarks.overruns(board)
    yield from remarks.unsteady_seeds(board)
    yield from remarks.readings(board)
    yield from speedups.notes(board) if len(board.rows) > 1 else ()
    yield from sorted({run.info.note for run in board.runs} - {""})
    yield from remarks.grave_flags(board)
    yield from remarks.warnings(board, most=1)

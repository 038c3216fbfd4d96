"""Verdicts in words: the marks in a leaderboard's cells, and the sentences under it."""

import math
from collections.abc import Iterator

from zobench.results import wording
from zobench.results.analysis.leaderboard import Cell, Leaderboard

MARKS = {"behind": " ▼", "level": " ≈"}
_MOST_SENTENCES = 3


def mark(cell: Cell) -> str:
    return MARKS.get(cell.verdict or "", "")


def legend(board: Leaderboard) -> Iterator[str]:
    cells = [cell for row in board.rows for column in board.columns if (cell := row.at(column))]
    meanings = {
        "behind": "▼: shown to be slower than another.",
        "level": f"≈: shown to be within {board.scale.spell_margin(board.margin)} of the best.",
        "undecided": "Unmarked: undecided.",
    }
    used = [text for key, text in meanings.items() if any(cell.verdict == key for cell in cells)]
    if any(cell.best for cell in cells):
        yield " ".join(["Bold: the best zeroth-order mean of those that are not behind.", *used])


def conclusions(board: Leaderboard) -> Iterator[str]:
    """One for each column, or for the average alone if there are many."""
    many = board.averaged and len(board.columns) > _MOST_SENTENCES
    has_average = sum(row.average is not None for row in board.rows) > 1
    for column in [None] if many and has_average else board.columns:
        cells = {row.label: cell for row in board.rows if (cell := row.at(column)) and cell.verdict}
        if cells:
            yield f"Verdict on {board.heading(column)}: {_findings(board, cells)}"


def _findings(board: Leaderboard, cells: dict[str, Cell]) -> str:
    def having(verdict: str) -> list[str]:
        return [label for label, cell in cells.items() if cell.verdict == verdict]

    (best,), behind, level, undecided = map(having, ("best", "behind", "level", "undecided"))
    if not (behind or level):
        parts = [f"{best} has the best mean, but no lead is shown"]
    else:
        parts = [f"{best} has the best mean" if undecided or level else f"{best} is best"]
    if behind:
        parts.append(f"Behind: {wording.some(behind, 20)}")
    if level:
        margin = board.scale.spell_margin(board.margin)
        parts.append(f"Level with it, within {margin}: {wording.some(level, 20)}")
    if undecided:
        needs = [cells[label].more_seeds for label in undecided]
        everyone = len(undecided) > 3 and not (behind or level)
        names = f"all {len(undecided)} others" if everyone else wording.some(undecided, 20)
        parts.append(f"Undecided: {names} ({_more_seeds(needs)})")
    return ". ".join(parts) + "."


def _more_seeds(needs: list[float]) -> str:
    known = sorted(need for need in needs if math.isfinite(need))
    if not known:
        return "more seeds are unlikely to settle it"
    settled = "it" if len(known) == len(needs) else f"{len(known)} of them"
    seeds = "seeds" if known[-1] > 1 else "seed"
    return f"about {wording.span(known)} more {seeds} would settle {settled}"

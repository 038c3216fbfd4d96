"""Verdicts in words: the marks in a leaderboard's cells, and the sentences under it."""

import math
from collections.abc import Iterator

from zobench.results import wording
from zobench.results.analysis.leaderboard import Cell, Leaderboard
from zobench.results.analysis.stats import shared_seeds
from zobench.results.analysis.verdicts import ERROR_RATE, LOOKS

MARKS = {"behind": " ▼", "level": " ≈"}
_MOST_SENTENCES = 3


def mark(cell: Cell) -> str:
    return MARKS.get(cell.verdict or "", "")


def legend(board: Leaderboard) -> Iterator[str]:
    if any(cell.verdict for row in board.rows for cell in row.cells.values()):
        yield (
            f"Bold: the best zeroth-order mean. ▼: behind it (at most a {ERROR_RATE:.0%} chance of "
            f"any false ▼ in a column). ≈: level, within {board.scale.spell_margin(board.margin)}. "
            "Unmarked: undecided. Verdicts are taken at "
            f"{', '.join(map(str, list(LOOKS)[:6]))}, ... paired seeds."
        )


def conclusions(board: Leaderboard, only_decided: bool = False) -> Iterator[str]:
    """One for each column, or for the average alone if there are many."""
    many = board.averaged and len(board.columns) > _MOST_SENTENCES
    has_average = sum(row.average is not None for row in board.rows) > 1
    for column in [None] if many and has_average else board.columns:
        cells = {row.label: cell for row in board.rows if (cell := row.at(column)) and cell.verdict}
        if cells and (not only_decided or any(cell.verdict in MARKS for cell in cells.values())):
            yield f"Verdict on {board.heading(column)}: {_findings(board, cells, only_decided)}"


def _findings(board: Leaderboard, cells: dict[str, Cell], only_decided: bool) -> str:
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
    if undecided and not only_decided:
        needs = [_seeds_needed(cells[label], cells[best]) for label in undecided]
        everyone = len(undecided) > 3 and not (behind or level)
        names = f"all {len(undecided)} others" if everyone else wording.some(undecided, 20)
        parts.append(f"Undecided: {names} ({_more_seeds(needs)})")
    return ". ".join(parts) + "."


def _seeds_needed(cell: Cell, best: Cell) -> float:
    """NaN with no spread to go by, where ``more_seeds`` only counts to the first verdict."""
    paired = shared_seeds([*cell.values, *best.values])
    return cell.more_seeds if len(paired) > 1 else math.nan


def _more_seeds(needs: list[float]) -> str:
    if all(map(math.isnan, needs)):
        return "too few seeds to say how many would settle it"
    known = sorted(need for need in needs if math.isfinite(need))
    if not known:
        return "more seeds are unlikely to settle it"
    settled = "it" if len(known) == len(needs) else f"{len(known)} of them"
    seeds = "seeds" if known[-1] > 1 else "seed"
    return f"about {wording.span(known)} more {seeds} would settle {settled}"

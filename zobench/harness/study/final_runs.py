"""A study's paired seeds: each method at its tuned rate and at the rates beside it."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from zobench.budgets import BUDGETS
from zobench.harness.grid import Grid
from zobench.harness.plan import suite_settings
from zobench.harness.study.proposals import neighbour
from zobench.harness.study.tuning import confirming_seed
from zobench.results.analysis.leaderboard import Leaderboard, MethodRow
from zobench.results.run import Run, canonical, group_by
from zobench.suites.keys import Suite
from zobench.suites.reading import ResolvedSuite
from zobench.training.spec import RunSpec

Cell = tuple[str, str]
"""A method and a task."""

FIRST_POWERS = (-1, 0, 1)
MOST_RATES = 5
_PRECISE = 1.3  # an interval within this factor either way needs no more seeds
_FAR_BEHIND = 0.25


def seeds_of(suite: Suite) -> Iterator[int]:
    """Ascending, which is the order in which verdicts count them."""
    taken = {*suite.tuning_seeds, confirming_seed(suite)}
    later = range(max(suite.seeds) + 1, 2**32)
    return (seed for seed in itertools.chain(sorted(suite.seeds), later) if seed not in taken)


class FinalRuns:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._methods = {method.name: method for method in grid.inputs.methods}
        self._powers: dict[Cell, list[int]] = {}

    def plan(
        self, suite: ResolvedSuite, cells: Sequence[Cell], seeds: Sequence[int]
    ) -> list[RunSpec]:
        """Seed by seed, so that a deadline leaves whole seeds."""
        winners = suite_settings(suite.suite, self._grid.inputs.methods)
        beside = {
            cell: [each for power, each in self._settings(cell, winners[cell][0]).items() if power]
            for cell in cells
        }
        specs = self._grid.plan({cell: winners[cell] for cell in cells}, seeds, "run", suite)
        specs += self._grid.plan(beside, seeds, "neighbour", suite)
        return sorted(specs, key=lambda spec: spec.info.seed)

    def carry_out(self, suite: ResolvedSuite, cells: Sequence[Cell], seeds: Sequence[int]) -> bool:
        """False if the deadline came first."""
        heading = f"Up to {len(seeds)} seeds on {', '.join(dict.fromkeys(t for _, t in cells))}"
        while self._grid.carry_out_with_retry(self.plan(suite, cells, seeds), heading):
            if not (moved := self._follow_best_rates(suite, cells, seeds)):
                return True
            heading = f"A further rate for {', '.join(moved)}, whose best lies at an edge"
        return False

    def _settings(self, cell: Cell, winner: dict[str, Any]) -> dict[int, dict[str, Any]]:
        """By their distance from the winner. A first-order reference has only that."""
        method, suite = self._methods[cell[0]], self._grid.resolved.suite
        powers = [] if method.first_order else self._powers.get(cell, FIRST_POWERS)
        found = {power: neighbour(method, winner, power, suite) for power in powers}
        return {power: each for power, each in found.items() if each} | {0: winner}

    def _follow_best_rates(
        self, suite: ResolvedSuite, cells: Sequence[Cell], seeds: Sequence[int]
    ) -> list[str]:
        winners, moved = suite_settings(suite.suite, self._grid.inputs.methods), []
        runs = self._grid.runs("run") + self._grid.runs("neighbour")
        by_setting = group_by(
            (run for run in runs if run.info.seed in seeds),
            lambda run: (run.info.method, run.info.task, run.variant[0]),
        )
        for cell in cells:
            settings = self._settings(cell, winners[cell][0]).items()
            rates = {power: by_setting[*cell, canonical(each)] for power, each in settings}
            powers = self._powers.get(cell, list(FIRST_POWERS))
            if len(rates) == len(powers) and (power := next_lr_exponent(rates)) is not None:
                self._powers[cell] = sorted([*powers, power])
                moved.append(cell[0])
        return list(dict.fromkeys(moved))


def next_lr_exponent(rates: Mapping[int, Sequence[Run]]) -> int | None:
    """The next rate to add, if the best by dev loss is at an edge of those that were run.

    Short runs favour higher rates, and a speed-up draws on the early part of a run as well.
    """
    best = []
    for share in (1.0, 0.25):
        losses = {power: fmean(_dev_loss(r, share) for r in runs) for power, runs in rates.items()}
        if len(set(losses.values())) == 1 or len(rates) >= MOST_RATES:
            return None
        best.append(min(losses, key=losses.__getitem__))
    if best[0] == min(rates):
        return min(rates) - 1
    return max(rates) + 1 if max(rates) in best else None


def _dev_loss(run: Run, share: float) -> float:
    if run.info.status != "done":
        return np.inf
    spent = run.curve[BUDGETS[run.info.budget].column]
    return float(np.interp(share * run.info.limit, spent, run.curve["dev_loss"]))


def open_tasks(board: Leaderboard) -> list[str]:
    """Those on which more seeds could still decide a verdict, or narrow a wide speed-up."""

    def is_open(row: MethodRow, column: str | None) -> bool:
        cell = row.at(column)
        # Failures would only repeat themselves.
        if cell is None or row.first_order or not cell.finished or "failed" in cell.not_done:
            return False
        if cell.verdict == "undecided":
            return True
        baseline = board.reference.at(column) if board.reference else None
        if baseline is None or {cell.verdict, baseline.verdict} <= {"best", "level"}:
            return False
        found = board.speedup(row, column)
        return found.high > max(_PRECISE**2 * found.low, _FAR_BEHIND)

    columns = [c for c in board.columns if any(is_open(row, c) for row in board.rows)]
    return [task for task in board.tasks if task in columns or None in columns]

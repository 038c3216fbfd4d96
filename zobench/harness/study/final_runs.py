"""A study's paired seeds: each method at full length, and at those that speed-ups need."""

import itertools
from collections.abc import Callable, Iterator, Sequence

from zobench.harness.grid import Grid
from zobench.harness.plan import suite_settings
from zobench.harness.study.proposals import shortened_setting
from zobench.harness.study.scouting import Cell, scout
from zobench.harness.study.tuned_suite import Winner
from zobench.harness.study.tuning import confirming_seed
from zobench.results.analysis.leaderboard import Leaderboard, MethodRow, cost
from zobench.results.analysis.speedup import NO_GAIN, RULER
from zobench.results.run import group_by
from zobench.suites.keys import Suite
from zobench.suites.reading import ResolvedSuite
from zobench.training.spec import RunSpec

SEED_COUNTS = (5, 10, 15, 20, 30, 45, 70, 100)
MOST_SCOUTS = 3
_PRECISE = 0.1  # of a log speed-up's interval, the half that is due to the seeds
_SEEDS_TO_SHOW_GAIN = 20
_LEAST_STEPS = 4


def scouting_seeds(suite: Suite, count: int) -> list[int]:
    later = (seed % 2**32 for seed in itertools.count(confirming_seed(suite)))
    free = (seed for seed in later if seed not in (*suite.seeds, *suite.tuning_seeds))
    return list(itertools.islice(itertools.chain(suite.tuning_seeds, free), count))


def seeds_of(suite: Suite) -> Iterator[int]:
    scouts = scouting_seeds(suite, suite.scouting_seeds or MOST_SCOUTS)
    taken = {*suite.tuning_seeds, confirming_seed(suite), *scouts}
    later = range(max(suite.seeds) + 1, 2**32)
    return (seed for seed in itertools.chain(sorted(suite.seeds), later) if seed not in taken)


class FinalRuns:
    def __init__(
        self, grid: Grid, scouts: Sequence[int], boards: Callable[[], list[Leaderboard]]
    ) -> None:
        self._grid, self._scouts, self._boards = grid, scouts, boards
        self._shorter: dict[tuple[Cell, float], Winner | None] = {}
        """Each cell's setting at each share of the budget that was scouted."""
        self._wanted: list[tuple[Cell, float]] = []

    def carry_out(self, suite: ResolvedSuite, cells: Sequence[Cell], seeds: Sequence[int]) -> bool:
        """False if the deadline came first."""
        grid, tasks = self._grid, ", ".join(dict.fromkeys(task for _, task in cells))
        heading, specs = f"Up to {len(seeds)} seeds on {tasks}", self._plan(suite, cells, seeds)
        while grid.carry_out_with_retry(specs, heading):
            self._wanted = [each for board in self._boards() for each in shorter_runs(board)]
            if not self._scout(suite, [each for each in self._wanted if each[0] in cells]):
                break
            specs = self._plan(suite, cells, seeds)
            # Lengths may take turns at being wanted, but each is run once.
            if {spec.info.run_id for spec in specs} <= {info.run_id for info in grid.outcomes()}:
                return True
            heading = f"Shorter runs on {tasks}"
        return False

    def _plan(
        self, suite: ResolvedSuite, cells: Sequence[Cell], seeds: Sequence[int]
    ) -> list[RunSpec]:
        """Seed by seed, so that a deadline leaves whole seeds."""
        winners = suite_settings(suite.suite, self._grid.inputs.methods)
        specs = self._grid.plan({cell: winners[cell] for cell in cells}, seeds, "run", suite)
        for cell, share in self._wanted:
            if cell in cells and (winner := self._shorter.get((cell, share))):
                settings = {cell: [winner.hyperparameters]}
                for spec in self._grid.plan(settings, seeds, "neighbour", suite, share):
                    spec.info.tuning = winner.record
                    specs.append(spec)
        return sorted(specs, key=lambda spec: spec.info.seed)

    def _scout(self, suite: ResolvedSuite, wanted: Sequence[tuple[Cell, float]]) -> bool:
        winners = suite_settings(suite.suite, self._grid.inputs.methods)
        new = (each for each in wanted if each not in self._shorter)
        for share, own in group_by(new, lambda each: each[1]).items():
            starts = {
                cell: [shortened_setting(cell[0], winners[cell][0], share)] for cell, _ in own
            }
            if (found := scout(self._grid, starts, self._scouts, share)) is None:
                return False
            self._shorter |= {(cell, share): found.get(cell) for cell in starts}
        return True


def shorter_runs(board: Leaderboard) -> Iterator[tuple[Cell, float]]:
    """The ruler's, and those of the methods that are too fast to be read at full length."""
    for row, task in itertools.product(board.rows, board.tasks):
        if (cell := row.cells.get(task)) is None or not cell.is_tuned:
            continue
        shares = RULER if row is board.reference else [board.speedup(row, task).share]
        for share in shares:
            if share < 1 and share * cost(cell.runs).steps >= _LEAST_STEPS:
                yield (row.method, task), share


def open_tasks(board: Leaderboard, seeds: int) -> list[str]:
    """Those on which more than ``seeds`` would narrow a speed-up.

    Who leads has no say in it, since to stop on a lead would bias the intervals.
    """

    def is_open(row: MethodRow, task: str) -> bool:
        cell, found = row.cells.get(task), board.speedup(row, task)
        # Failures would only repeat themselves.
        if cell is None or row.first_order or "failed" in cell.not_done or found.bounds:
            return False
        if not found.logs:
            return found.why_none == NO_GAIN and seeds < _SEEDS_TO_SHOW_GAIN
        margin = board.scale.merit_of_margin(board.margin) / found.gain
        return not found.reaches()[0] <= max(_PRECISE, margin / 2)

    rivals = [row for row in board.rows if row is not board.reference]
    return [task for task in board.tasks if any(is_open(row, task) for row in rivals)]

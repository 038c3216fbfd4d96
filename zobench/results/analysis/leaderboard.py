"""The figures of one leaderboard: rows by tasks, their averages, and who is best."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

from zobench.results.analysis.grouping import Group, split_rows, split_tables
from zobench.results.analysis.stats import Estimate, estimate, paired_difference
from zobench.results.run import Run, Score, group_by
from zobench.results.schema import NAN

REFERENCE = "mezo"


@dataclass(eq=False)
class Cell:
    """A row's result on one task, or its average over all of them."""

    runs: list[Run]
    values: list[dict[int, float]]
    """For each task of the cell, the result of each seed that has one."""
    best: bool = False
    tied: bool = False
    """Its paired seeds cannot tell it apart from the best."""
    difference: Estimate | None = None
    """Paired, to MeZO."""

    @cached_property
    def estimate(self) -> Estimate:
        raw = estimate(self.values)
        if not any(run.is_objective for run in self.runs):
            return raw.within(0.0, 1.0)
        return raw.within(0.0, math.inf) if min(self.values[0].values(), default=0) >= 0 else raw

    @property
    def unfinished(self) -> dict[str, int]:
        statuses = Counter(run.info.status for run in self.runs if run.info.status != "done")
        return dict(sorted(statuses.items()))

    @property
    def broke_down(self) -> bool:
        return any(run.broke_down for run in self.runs)

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.info.status == "done"]


@dataclass(eq=False)
class Row:
    label: str
    method: str
    cells: dict[str, Cell]
    average: Cell | None = None
    """None unless the row has a result on every task of a table of scores."""

    @cached_property
    def runs(self) -> list[Run]:
        return [run for cell in self.cells.values() for run in cell.runs]

    @cached_property
    def first_order(self) -> bool:
        return any(run.info.first_order for run in self.runs)

    @cached_property
    def experimental(self) -> bool:
        return any(run.info.experimental for run in self.runs)

    @property
    def settings(self) -> str:
        return "/".join(sorted({run.info.settings for run in self.runs}))

    def at(self, task: str | None) -> Cell | None:
        """The cell of a task, or the average for None."""
        return self.average if task is None else self.cells.get(task)


@dataclass(frozen=True)
class Cost:
    """What finished runs cost: mean totals, time per step, and the highest peak of memory."""

    steps: float = NAN
    forwards: float = NAN
    seconds: float = NAN
    ms_per_step: float = NAN
    peak_mib: float = NAN
    state_mib: float = NAN


def cost(runs: Iterable[Run]) -> Cost:
    """Time and memory are left out when the runs were on different hardware."""
    done = [run for run in runs if run.info.status == "done" and run.last("step") > 0]
    if not done:
        return Cost()
    steps, forwards, seconds = (
        fmean(run.last(column) for run in done) for column in ("step", "forwards", "train_seconds")
    )
    state = max(run.info.state_bytes for run in done) / 2**20
    if len({run.info.hardware for run in done}) > 1:
        return Cost(steps, forwards, state_mib=state)
    peak = max(run.info.peak_memory_bytes for run in done) / 2**20 or NAN
    return Cost(steps, forwards, seconds, 1000 * seconds / steps, peak, state)


class Leaderboard:
    def __init__(self, group: Group, score: Score) -> None:
        self.group, self.score = group, score
        self.tasks = list(group.tasks)
        self.is_objective = group.is_objective
        # Objectives of different tasks are on unlike scales, so they have no average.
        self.averaged = len(self.tasks) > 1 and not self.is_objective
        self.columns: list[str | None] = [*self.tasks, *([None] if self.averaged else [])]
        rows = [self._row(label, cells) for label, cells in split_rows(group.runs).items()]
        self.runs = [run for row in rows for run in row.runs]
        self.zero_shot = self._zero_shot()
        # With a limit of 0 no method took a step: its row would repeat the zero-shot row.
        trained = any(info.limit > 0 for info in group.tasks.values())
        self.rows = sorted(rows, key=self._place) if trained else []
        self.reference = next((row for row in self.rows if row.method == REFERENCE), None)
        for column in self.columns:
            self._compare(column)

    @cached_property
    def seeds(self) -> dict[str | None, int]:
        """How many seeds were run in each column: a cell with fewer says so."""
        tried = group_by(self.runs, lambda run: run.info.task)
        counts = {task: len({run.info.seed for run in runs}) for task, runs in tried.items()}
        return {None: max(counts.values())} | dict(counts.items())

    def _row(self, label: str, by_task: dict[str, list[Run]]) -> Row:
        cells = {
            task: Cell(runs, [_known({run.info.seed: run.result(self.score) for run in runs})])
            for task, runs in by_task.items()
        }
        return self._with_average(Row(label, next(iter(by_task.values()))[0].info.method, cells))

    def _with_average(self, row: Row) -> Row:
        values = [cell.values[0] for cell in row.cells.values()]
        if self.averaged and len(values) == len(self.tasks) and all(values):
            row.average = Cell(row.runs, values)
        return row

    def _zero_shot(self) -> Row:
        cells = {}
        for task, runs in group_by(self.runs, lambda run: run.info.task).items():
            # All methods start a seed from the same weights, so one run speaks for the seed.
            first = {run.info.seed: run for run in runs[::-1] if math.isfinite(run.zero_shot())}
            if first:
                values = {seed: run.zero_shot() for seed, run in first.items()}
                cells[task] = Cell(list(first.values()), [values])
        return self._with_average(Row("start" if self.is_objective else "zero-shot", "", cells))

    def _badness(self, cell: Cell) -> float:
        # Rounded, so that the order of a sum does not break a tie.
        mean = cell.estimate.mean
        return mean if self.is_objective else -round(mean, 12)

    def _place(self, row: Row) -> tuple[bool, int, float, str]:
        """Zeroth-order rows first, complete ones before the others, then the best on top."""
        means = [self._badness(cell) for cell in row.cells.values() if cell.values[0]]
        if self.is_objective:
            means = [math.asinh(mean * 1e30) for mean in means]  # A logarithm that takes any sign.
        return row.first_order, -len(means), fmean(means or [0.0]), row.label

    def _compare(self, column: str | None) -> None:
        baseline = self.reference.at(column) if self.reference else None
        rivals = []
        for row in self.rows:
            if (cell := row.at(column)) is None:
                continue
            if baseline is not None and cell is not baseline:
                gap = paired_difference(cell.values, baseline.values)
                cell.difference = gap if self.is_objective else gap.within(-1.0, 1.0)
            if not row.first_order and math.isfinite(cell.estimate.mean):
                rivals.append(cell)
        if len(rivals) < 2 or not (rivals := [cell for cell in rivals if cell.finished]):
            return
        leader = min(rivals, key=self._badness)
        for cell in rivals:
            cell.best = self._badness(cell) == self._badness(leader)
            # A seed counted as 0 widens an interval until it overlaps anything: that is no tie.
            if not cell.best and not cell.broke_down:
                gap = paired_difference(cell.values, leader.values)
                cell.tied = gap.low <= 0 if self.is_objective else gap.high >= 0


def leaderboards(runs: Sequence[Run], score: Score) -> list[Leaderboard]:
    entered = [run for run in runs if run.info.role == "run"]
    return [Leaderboard(group, score) for group in split_tables(entered)]


def _known(values: dict[int, float]) -> dict[int, float]:
    return {seed: value for seed, value in values.items() if not math.isnan(value)}

"""The figures of one leaderboard: rows by tasks, their averages, and who is best."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import fmean

from zobench.results.analysis.grouping import Group, split_rows, split_tables
from zobench.results.analysis.selection import Point, best_of_sweeps, matches, read_at
from zobench.results.analysis.stats import Estimate, estimate, paired_difference, shared_seeds
from zobench.results.analysis.verdicts import Verdict, judge
from zobench.results.measure import Measure, Scale
from zobench.results.names import Names
from zobench.results.run import Run, group_by
from zobench.results.schema import NAN

REFERENCE = "mezo"
_LARGEST_TESTED = 1e100  # its square must not overflow


@dataclass(eq=False)
class Cell:
    """A row's result on one task, or its average over all of them."""

    runs: list[Run]
    values: list[dict[int, float]]
    """For each task of the cell, the result of each seed that has one."""
    scale: Scale
    best: bool = False
    """It has the best mean, perhaps with others."""
    verdict: Verdict | None = None
    """None for reference rows, and where there is no rival."""
    more_seeds: float = NAN
    difference: Estimate | None = None
    """Paired, to MeZO."""

    @cached_property
    def estimate(self) -> Estimate:
        raw = estimate(self.values)
        if self.scale.is_score:
            return raw.within(0.0, 1.0)
        least = min((value for task in self.values for value in task.values()), default=0)
        return raw.within(0.0, math.inf) if least >= 0 else raw

    @property
    def not_done(self) -> dict[str, int]:
        statuses = Counter(run.info.status for run in self.runs if run.info.status != "done")
        return dict(sorted(statuses.items()))

    @property
    def broke_down(self) -> bool:
        return any(run.broke_down for run in self.runs)

    @property
    def settled_seeds(self) -> list[int]:
        """Those with a result on every task that will not change."""
        going = {run.info.seed for run in self.runs if run.info.status == "unfinished"}
        return [seed for seed in shared_seeds(self.values) if seed not in going]

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.info.status == "done"]


@dataclass(eq=False)
class Row:
    label: str
    method: str
    cells: dict[str, Cell]
    plain_label: str = ""
    """Before any renaming."""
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


@dataclass(frozen=True)
class View:
    """How a reader asked to see the results."""

    baseline: str | None = None
    """The method that the others are set against. MeZO, without a column for it, if None."""
    at: Point | None = None
    names: Names = field(default_factory=Names)


class Leaderboard:
    def __init__(self, group: Group, measure: Measure, view: View | None = None) -> None:
        self.view = view = view or View()
        runs, self.swept = best_of_sweeps(group.runs)
        self.whole_runs = runs
        """Not cut at ``view.at``."""
        if view.at:
            runs, measure = [read_at(run, view.at) for run in runs], replace(measure, score="best")
        group = replace(group, runs=runs)
        self.group, self.measure = group, measure
        self.scale = measure.scale(group.is_objective)
        self.margin = self.scale.default_margin if measure.margin is None else measure.margin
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
        baseline = view.baseline or REFERENCE
        self.reference = next((r for r in self.rows if matches(r.runs[0], baseline)), None)
        for column in self.columns:
            self._compare(column)

    @cached_property
    def seeds(self) -> dict[str | None, int]:
        """How many seeds were run in each column: a cell with fewer says so."""
        tried = group_by(self.runs, lambda run: run.info.task)
        counts = {task: len({run.info.seed for run in runs}) for task, runs in tried.items()}
        return {None: max(counts.values())} | dict(counts.items())

    def heading(self, column: str | None, capital: bool = False) -> str:
        if column is None:
            return "Average" if capital else "average"
        return self.view.names.task(column)

    def _row(self, label: str, by_task: dict[str, list[Run]]) -> Row:
        cells = {
            task: Cell(
                runs, [_known({r.info.seed: r.result(self.measure) for r in runs})], self.scale
            )
            for task, runs in by_task.items()
        }
        method = next(iter(by_task.values()))[0].info.method
        return self._with_average(Row(self.view.names.row(label, method), method, cells, label))

    def _with_average(self, row: Row) -> Row:
        values = [cell.values[0] for cell in row.cells.values()]
        if self.averaged and len(values) == len(self.tasks) and all(values):
            row.average = Cell(row.runs, values, self.scale)
        return row

    def _zero_shot(self) -> Row:
        cells, column = {}, self.scale.column
        for task, runs in group_by(self.runs, lambda run: run.info.task).items():
            # All methods start a seed from the same weights, so one run speaks for the seed.
            first = {
                run.info.seed: run for run in runs[::-1] if math.isfinite(run.zero_shot(column))
            }
            if first:
                values = {seed: run.zero_shot(column) for seed, run in first.items()}
                cells[task] = Cell(list(first.values()), [values], self.scale)
        # An untrained prefix already changes the model.
        is_plain = not self.is_objective and self.group.info.protocol.get("trainable") != "prefix"
        return self._with_average(Row("zero-shot" if is_plain else "start", "", cells))

    def _badness(self, cell: Cell) -> float:
        # Rounded, so that the order of a sum does not break a tie.
        mean = cell.estimate.mean
        return -round(mean, 12) if self.scale.is_score else mean

    def _place(self, row: Row) -> tuple[bool, int, float, str]:
        """Zeroth-order rows first, complete ones before the others, then the best on top."""
        means = [self._badness(cell) for cell in row.cells.values() if cell.values[0]]
        if self.is_objective:
            means = list(map(_logarithm, means))
        return row.first_order, -len(means), fmean(means or [0.0]), row.label

    def _compare(self, column: str | None) -> None:
        baseline = self.reference.at(column) if self.reference else None
        rivals = []
        for row in self.rows:
            if (cell := row.at(column)) is None:
                continue
            if baseline is not None and cell is not baseline:
                gap = paired_difference(cell.values, baseline.values)
                cell.difference = gap.within(-1.0, 1.0) if self.scale.is_score else gap
            if not row.first_order and cell.settled_seeds:
                rivals.append(cell)
        self._judge(rivals, self.tasks if column is None else [column])

    def _judge(self, rivals: list[Cell], tasks: list[str]) -> None:
        eligible = [cell for cell in rivals if cell.finished and math.isfinite(cell.estimate.mean)]
        if len(rivals) < 2 or not eligible:
            return
        worst = list(map(self._worst_result, tasks))
        merits = [
            {
                seed: fmean(map(self._merit, (task[seed] for task in cell.values), worst))
                for seed in cell.settled_seeds
            }
            for cell in rivals
        ]
        margin = math.log1p(self.margin / 100) if self.is_objective else self.margin
        preference = [rivals.index(cell) for cell in sorted(eligible, key=self._badness)]
        found = judge(merits, margin / self.scale.factor, self._resolution(tasks), preference)
        for cell, judgement in zip(rivals, found, strict=True):
            cell.verdict, cell.more_seeds = judgement.verdict, judgement.more_seeds
            if cell.verdict == "level" and cell.broke_down:
                cell.verdict = "undecided"
        leader = next(cell for cell in rivals if cell.verdict == "best")
        for cell in eligible:
            cell.best = cell.verdict != "behind" and self._badness(cell) == self._badness(leader)

    def _merit(self, result: float, worst: float) -> float:
        """Higher is better. A test cannot take the infinite loss of a run that broke down."""
        if self.scale.is_score:
            return result
        return -_logarithm(min(result, worst)) if self.is_objective else -min(result, worst)

    def _worst_result(self, task: str) -> float:
        cells = [row.cells[task] for row in (*self.rows, self.zero_shot) if task in row.cells]
        values = (value for cell in cells for value in cell.values[0].values())
        return min(max(filter(math.isfinite, values), default=0.0), _LARGEST_TESTED)

    def _resolution(self, tasks: list[str]) -> float:
        """What one test row is worth."""
        infos = [self.group.tasks[task] for task in tasks]
        rows = sum(info.test_rows or info.protocol.get("test_size", 0) for info in infos)
        return 1 / rows if rows and self.scale.is_score else 0.0


def leaderboards(
    runs: Sequence[Run], measure: Measure, view: View | None = None
) -> list[Leaderboard]:
    entered = [run for run in runs if run.info.role == "run"]
    return [Leaderboard(group, measure, view) for group in split_tables(entered)]


def undecided_cells(runs: Sequence[Run], measure: Measure) -> set[tuple[str, str]]:
    """The methods and tasks on which more seeds could change a verdict."""
    found = set()
    for board in leaderboards(runs, measure):
        for column in board.columns:
            cells = {row.method: cell for row in board.rows if (cell := row.at(column))}
            # Failures would only repeat themselves.
            open_ = [
                method
                for method, cell in cells.items()
                if cell.verdict == "undecided" and cell.finished and "failed" not in cell.not_done
            ]
            if open_:
                open_ += [method for method, cell in cells.items() if cell.verdict == "best"]
            found |= {
                (m, task) for m in open_ for task in (board.tasks if column is None else [column])
            }
    return found


def _known(values: dict[int, float]) -> dict[int, float]:
    return {seed: value for seed, value in values.items() if not math.isnan(value)}


def _logarithm(value: float) -> float:
    """One that takes any sign."""
    return math.asinh(value * 1e30)

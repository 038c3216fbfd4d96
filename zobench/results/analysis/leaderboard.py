"""The figures of one leaderboard: rows by tasks, their averages, and who is best."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import fmean

import numpy as np

from zobench.budgets import BUDGETS
from zobench.results.analysis.grouping import Group, split_rows, split_tables
from zobench.results.analysis.selection import (
    Point,
    at_best_rates,
    best_of_sweeps,
    could_replace,
    is_named,
    matches,
    read_at,
)
from zobench.results.analysis.speedup import Axes, Curves, Speedup, curves_of, speedup
from zobench.results.analysis.stats import Estimate, estimate, paired_difference, shared_seeds
from zobench.results.analysis.verdicts import Verdict, judge
from zobench.results.measure import Measure, Scale
from zobench.results.run import Run, group_by
from zobench.results.schema import NAN
from zobench.results.trials import trials_among
from zobench.results.wording import METHODS, Names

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
    neighbours: list[list[Run]] = field(default_factory=list)
    """The runs of each other rate, or swept setting, that might have been chosen instead."""

    @cached_property
    def estimate(self) -> Estimate:
        raw = estimate(self.values)
        if any(run.info.metric == "reward" for run in self.runs):
            return raw  # it has no bounds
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
    def has_lost_runs(self) -> bool:
        return self.broke_down or "failed" in self.not_done

    @property
    def settled_seeds(self) -> list[int]:
        """Those with a result or a failure on every task, and no run in progress."""
        going = {run.info.seed for run in self.runs if run.info.status == "unfinished"}
        failed = {run.info.seed for run in self.runs if run.info.status == "failed"}
        return sorted({*shared_seeds(self.values), *failed} - going)

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.info.status == "done"]


@dataclass(eq=False)
class MethodRow:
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

    @property
    def name(self) -> str:
        """The label, with what kind of row it is."""
        kinds = {" (first-order)": self.first_order, " (experimental)": self.experimental}
        return self.label + "".join(text for text, holds in kinds.items() if holds and self.method)

    @property
    def is_users(self) -> bool:
        """A plugin or a variant."""
        return self.method not in METHODS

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
    if len({run.info.timed_on for run in done}) > 1:
        return Cost(steps, forwards, state_mib=state)
    peak = max(run.info.peak_memory_bytes for run in done) / 2**20 or NAN
    return Cost(steps, forwards, seconds, 1000 * seconds / steps, peak, state)


def generated_tokens(runs: Iterable[Run]) -> float:
    """In training: the mean of finished runs."""
    counts = [run.last("generated_tokens") for run in runs if run.info.status == "done"]
    return fmean(counts) if counts else NAN


@dataclass(frozen=True)
class View:
    """How a reader asked to see the results."""

    baseline: str | None = None
    """The method that the others are set against. MeZO, without a column for it, if None."""
    at: Point | None = None
    names: Names = field(default_factory=Names)
    target: float | None = None
    """The one result for which speed-ups are taken, in the units that tables show."""


class Leaderboard:
    def __init__(self, group: Group, measure: Measure, view: View | None = None) -> None:
        self.view = view = view or View()
        self._given = group = replace(group, runs=at_best_rates(group.runs))
        entered = [run for run in group.runs if run.info.role == "run"]
        # Time may have run out in the middle of a seed, and a newcomer may have had fewer.
        entered = _on_shared_seeds(entered) if any(r.info.study for r in entered) else entered
        runs, self.swept = best_of_sweeps(entered)
        shown = set(runs)
        others = [r for r in entered if r not in shown]
        others += [run for run in group.runs if run.info.role == "neighbour"]
        self.whole_runs = runs
        """Not cut at ``view.at``."""
        if view.at:
            runs, measure = [read_at(run, view.at) for run in runs], replace(measure, score="best")
            others = [read_at(run, view.at) for run in others]
        self._others = group_by(others, lambda run: (run.info.task, run.info.method))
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
        self.reference = next(
            (r for fits in (is_named, matches) for r in self.rows if fits(r.runs[0], baseline)),
            None,
        )
        self._speedups: dict[tuple[MethodRow, str | None], Speedup] = {}
        self._curves: dict[tuple[Cell, float], Curves | None] = {}
        for column in self.columns:
            self._compare(column)

    @cached_property
    def seeds(self) -> dict[str | None, int]:
        """How many seeds were run in each column: a cell with fewer says so."""
        tried = group_by(self.runs, lambda run: run.info.task)
        counts = {task: len({run.info.seed for run in runs}) for task, runs in tried.items()}
        return {None: max(counts.values())} | dict(counts.items())

    def on_shared_seeds(self) -> "Leaderboard":
        """The same, with only the seeds that all zeroth-order rows have."""
        if len(kept := _on_shared_seeds(self.whole_runs)) == len(self.whole_runs):
            return self
        seeds = {(run.info.task, run.info.seed) for run in kept}
        runs = [run for run in self._given.runs if (run.info.task, run.info.seed) in seeds]
        return Leaderboard(replace(self._given, runs=runs), self.measure, self.view)

    def curve_column(self, task: str, scale: Scale | None = None) -> str:
        """Test figures where every evaluation has one, otherwise dev figures."""
        scale = scale or self.scale
        runs = [run for run in self.runs if run.info.task == task and run.info.status == "done"]
        whole = all(np.isfinite(run.curve[scale.column]).all() for run in runs)
        return scale.column if whole else scale.dev_column

    @cached_property
    def _is_bounded(self) -> bool:
        return self.scale.is_score and all(i.metric != "reward" for i in self.group.tasks.values())

    @property
    def has_speedups(self) -> bool:
        return self.reference is not None and len(self.rows) > 1

    @property
    def target(self) -> float | None:
        """As results are stored. A score may have been given in percent."""
        given = self.view.target
        return given / 100 if given is not None and self.scale.is_score and given > 1 else given

    def speedup(self, row: MethodRow, task: str | None = None) -> Speedup:
        """Over the baseline, on a task or over all of them."""
        if (row, task) not in self._speedups:
            self._speedups[row, task] = self._speedup(row, [task] if task else self.tasks)
        return self._speedups[row, task]

    def stops_short(self, found: Speedup) -> bool:
        return found.shortfall > self.scale.merit_of_margin(self.margin)

    def _speedup(self, row: MethodRow, tasks: list[str]) -> Speedup:
        if self.reference is None:
            return Speedup(why_none="the baseline was not run")
        pairs = []
        for task in tasks:
            ours, theirs = self._pair_of_curves([row, self.reference], task)
            if ours is None or theirs is None:
                who = "it" if ours is None else "the baseline"
                return Speedup(why_none=f"{who} has no finished result on {self.heading(task)}")
            pairs.append((ours, theirs))
        target = None if self.target is None else float(self.scale.merit(np.array(self.target)))
        found = speedup(pairs, target)
        if row is self.reference and not found.why_none:
            return replace(found, value=1.0, low=1.0, high=1.0)
        return found

    def _pair_of_curves(self, rows: list[MethodRow], task: str) -> list[Curves | None]:
        """Up to the pair's own end, so that a third method cannot move the points compared."""
        cells, cost = [row.cells.get(task) for row in rows], BUDGETS[self.group.info.budget].column
        done = (run for cell in cells if cell for run in cell.runs if run.info.status == "done")
        end = max((run.last(cost) for run in done), default=0.0)
        for cell in cells:
            if cell and (cell, end) not in self._curves:
                axes = Axes(cost, end, self.curve_column(task), self.scale, self._starts[task])
                self._curves[cell, end] = curves_of([cell.runs, *cell.neighbours], axes)
        return [self._curves[cell, end] if cell else None for cell in cells]

    @cached_property
    def _starts(self) -> dict[str, dict[int, Run]]:
        found = {}
        for task, runs in group_by(self.runs, lambda run: run.info.task).items():
            column = self.curve_column(task)
            found[task] = {r.info.seed: r for r in runs if math.isfinite(r.zero_shot(column))}
        return found

    def heading(self, column: str | None, capital: bool = False) -> str:
        if column is None:
            return "Average" if capital else "average"
        return self.view.names.task(column)

    def _row(self, label: str, by_task: dict[str, list[Run]]) -> MethodRow:
        cells = {
            task: Cell(
                runs, [_known({r.info.seed: r.result(self.measure) for r in runs})], self.scale
            )
            for task, runs in by_task.items()
        }
        method = next(iter(by_task.values()))[0].info.method
        for task, cell in cells.items():
            others = trials_among(self._others.get((task, method), []))
            cell.neighbours = [
                each.runs for each in others if could_replace(each.runs[0], cell.runs[0])
            ]
        return self._with_average(
            MethodRow(self.view.names.row(label, method), method, cells, label)
        )

    def _with_average(self, row: MethodRow) -> MethodRow:
        values = [cell.values[0] for cell in row.cells.values()]
        if self.averaged and len(values) == len(self.tasks) and all(values):
            row.average = Cell(row.runs, values, self.scale)
        return row

    def _zero_shot(self) -> MethodRow:
        cells, column = {}, self.scale.column
        for task, runs in group_by(self.runs, lambda run: run.info.task).items():
            # All methods start a seed from the same weights, so one run speaks for the seed.
            first = {
                run.info.seed: run for run in runs[::-1] if math.isfinite(run.zero_shot(column))
            }
            if first:
                values = {seed: run.zero_shot(column) for seed, run in first.items()}
                cells[task] = Cell(list(first.values()), [values], self.scale)
        # An untrained prefix or head already changes the model.
        is_plain = not self.is_objective and self.group.info.protocol.get("trainable") != "prefix"
        is_plain &= not self.group.info.config.get("classes")
        return self._with_average(MethodRow("zero-shot" if is_plain else "start", "", cells))

    def _badness(self, cell: Cell) -> float:
        # Rounded, so that the order of a sum does not break a tie.
        mean = cell.estimate.mean
        return -round(mean, 12) if self.scale.is_score else mean

    def _place(self, row: MethodRow) -> tuple[bool, int, float, str]:
        """Zeroth-order rows first, complete ones before the others, then the best on top."""
        means = [self._badness(cell) for cell in row.cells.values() if cell.values[0]]
        if self.is_objective:
            means = (-self.scale.merit(np.array(means))).tolist()
        return row.first_order, -len(means), fmean(means or [0.0]), row.label

    def _compare(self, column: str | None) -> None:
        baseline = self.reference.at(column) if self.reference else None
        rivals = []
        for row in self.rows:
            if (cell := row.at(column)) is None:
                continue
            if baseline is not None and cell is not baseline:
                gap = paired_difference(cell.values, baseline.values)
                cell.difference = gap.within(-1.0, 1.0) if self._is_bounded else gap
            if not row.first_order and cell.settled_seeds:
                rivals.append(cell)
        self._judge(rivals, self.tasks if column is None else [column])

    def _judge(self, rivals: list[Cell], tasks: list[str]) -> None:
        eligible = [cell for cell in rivals if cell.finished and math.isfinite(cell.estimate.mean)]
        if len(rivals) < 2 or not eligible:
            return
        worst = list(map(self._worst_result, tasks))
        merits = {cell: self._merits(cell.values, cell.settled_seeds, worst) for cell in rivals}
        shared = shared_seeds([merits[cell] for cell in eligible])

        def badness(cell: Cell) -> float:
            """Means are compared over the same seeds, and a failed one counts as the worst."""
            if not shared or all(sorted(task) == shared for e in eligible for task in e.values):
                return self._badness(cell)
            return -round(fmean(merits[cell][seed] for seed in shared), 12)

        options = (self.scale.merit_of_margin(self.margin), self._resolution(tasks))
        preference = [rivals.index(cell) for cell in sorted(eligible, key=badness)]
        found = judge(list(merits.values()), *options, preference)
        leader = next(c for c, each in zip(rivals, found, strict=True) if each.verdict == "best")
        for cell, judgement in zip(rivals, found, strict=True):
            cell.verdict, cell.more_seeds = judgement.verdict, judgement.more_seeds
            if cell.verdict == "level" and cell.has_lost_runs:
                cell.verdict = "undecided"
            if not cell.finished:  # no test is needed for a method that never ends a run
                cell.verdict, cell.more_seeds = "behind", NAN
        # A method is behind only if it is also at the rate that suits it best.
        kindest = [
            merits[cell] if cell is leader else self._at_best_lr(cell, tasks, worst)
            for cell in rivals
        ]
        if kindest != list(merits.values()):
            for cell, judgement in zip(rivals, judge(kindest, *options, preference), strict=True):
                if cell.verdict == "behind" and cell.finished and judgement.verdict != "behind":
                    cell.verdict, cell.more_seeds = judgement.verdict, judgement.more_seeds
        for cell in eligible:
            cell.best = cell.verdict != "behind" and badness(cell) == badness(leader)

    def _merits(
        self, values: list[dict[int, float]], seeds: list[int], worst: list[float]
    ) -> dict[int, float]:
        """Higher is better. A test cannot take the infinite loss of a run that broke down."""
        results = np.array([[task.get(seed, NAN) for task in values] for seed in seeds])
        results = np.fmax(results, worst) if self.scale.is_score else np.fmin(results, worst)
        return dict(zip(seeds, self.scale.merit(results).mean(axis=1).tolist(), strict=True))

    def _at_best_lr(self, cell: Cell, tasks: list[str], worst: list[float]) -> dict[int, float]:
        """The cell's merits, with each task at whichever rate gives the best mean."""
        row = next(row for row in self.rows if cell is row.average or cell in row.cells.values())
        seeds, chosen = cell.settled_seeds, []
        for task, floor in zip(tasks, worst, strict=True):
            own = row.cells[task].values[0]
            options = [own] + [
                own | {run.info.seed: run.result(self.measure) for run in runs}
                for runs in row.cells[task].neighbours
                if runs[0].info.role == "neighbour"
            ]
            totals = [sum(self._merits([each], seeds, [floor]).values()) for each in options]
            chosen.append(options[totals.index(max(totals))])
        return self._merits(chosen, seeds, worst)

    def _worst_result(self, task: str) -> float:
        cells = [row.cells[task] for row in (*self.rows, self.zero_shot) if task in row.cells]
        values = (value for cell in cells for value in cell.values[0].values())
        if self.scale.is_score:
            return min([0.0, *values])  # a reward can be negative
        return min(max(filter(math.isfinite, values), default=0.0), _LARGEST_TESTED)

    def _resolution(self, tasks: list[str]) -> float:
        """What one test row is worth."""
        infos = [self.group.tasks[task] for task in tasks]
        rows = sum(info.test_rows or info.protocol.get("test_size", 0) for info in infos)
        return 1 / rows if rows and self.scale.is_score else 0.0


def leaderboards(
    runs: Sequence[Run], measure: Measure, view: View | None = None
) -> list[Leaderboard]:
    return [Leaderboard(group, measure, view) for group in entered_groups(runs)]


def entered_groups(runs: Sequence[Run]) -> list[Group]:
    """The runs of each leaderboard, with their neighbours."""
    groups = split_tables([run for run in runs if run.info.role != "trial"])
    return [group for group in groups if any(run.info.role == "run" for run in group.runs)]


def _on_shared_seeds(runs: list[Run]) -> list[Run]:
    """Task by task, unless the rows share none."""
    shared = {}
    for task, own in group_by(runs, lambda run: run.info.task).items():
        rows = group_by((r for r in own if not r.info.first_order), lambda r: r.info.method)
        seeds = [{run.info.seed for run in row} for row in rows.values()]
        shared[task] = set.intersection(*seeds) if seeds else set()
    return [r for r in runs if r.info.seed in shared[r.info.task] or not shared[r.info.task]]


def _known(values: dict[int, float]) -> dict[int, float]:
    return {seed: value for seed, value in values.items() if not math.isnan(value)}

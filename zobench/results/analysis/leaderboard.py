"""The figures of one leaderboard: rows by tasks, their averages, and who is best."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import fmean, median

import numpy as np

from zobench.registry import split_variant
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
from zobench.results.analysis.speedup import Lengths, Speedup, charged, overall, speedup
from zobench.results.analysis.stats import Estimate, estimate, paired_difference
from zobench.results.analysis.verdicts import Verdict, judge
from zobench.results.measure import Measure, Scale
from zobench.results.run import Run, group_by
from zobench.results.schema import NAN
from zobench.results.trials import Trial, edges, is_rate, is_tuned, trials_among
from zobench.results.wording import METHODS, Names

REFERENCE = "mezo"
UNTUNED = "is not tuned for this model, task and length"
_TOLERATED_OVERRUN = 1.25  # less can be the noise of timing


@dataclass(eq=False)
class Cell:
    """A row's result on one task, or its average over all of them."""

    runs: list[Run]
    values: list[dict[int, float]]
    """For each task of the cell, the result of each seed that has one."""
    scale: Scale
    best: bool = False
    """It has the best mean of those that are not behind, perhaps with others."""
    verdict: Verdict | None = None
    """None for reference rows, and where there is no speed-up."""
    more_seeds: float = NAN
    difference: Estimate | None = None
    """Paired, to MeZO."""
    neighbours: list[list[Run]] = field(default_factory=list)
    """The row's runs at each other rate, length or swept setting."""
    overrun: float = 1.0
    """What its steps cost over their price, beside the baseline's."""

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

    @cached_property
    def is_tuned(self) -> bool:
        if not self.runs[0].info.config.get("best_of_sweep"):
            steps = [run.last("step") for run in self.finished]
            return all(is_tuned(run.info, median(steps or [NAN])) for run in self.runs)
        sweep = [Trial(runs) for runs in (self.runs, *self.neighbours)]
        rates = {trial.hyperparameters.get("lr") for trial in sweep}
        return len(rates) > 1 and not any(map(is_rate, edges(sweep)))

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

    @property
    def has_batch_size(self) -> bool:
        return "batch_size" in self.runs[0].info.hyperparameters

    @property
    def is_tuned(self) -> bool:
        return all(cell.is_tuned for cell in self.cells.values())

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
        group = replace(group, runs=at_best_rates(group.runs))
        entered = [run for run in group.runs if run.info.role == "run"]
        # Time may have run out in the middle of a seed, and a newcomer may have had fewer.
        entered = _on_shared_seeds(entered) if any(r.info.study for r in entered) else entered
        runs, self.swept = best_of_sweeps(entered)
        shown = set(runs)
        others = [r for r in entered if r not in shown]
        others += [run for run in group.runs if run.info.role in ("neighbour", "scout")]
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
        baseline = view.baseline or REFERENCE
        self._baselines_runs = [run for run in runs if matches(run, baseline)]
        rows = [self._row(label, cells) for label, cells in split_rows(group.runs).items()]
        self.runs = [run for row in rows for run in row.runs]
        self.zero_shot = self._zero_shot()
        # With a limit of 0 no method took a step: its row would repeat the zero-shot row.
        trained = any(info.limit > 0 for info in group.tasks.values())
        self.rows = sorted(rows, key=self._place) if trained else []
        tuned_first = sorted(self.rows, key=lambda row: (not row.is_tuned, not row.has_batch_size))
        self.reference = next(
            (r for fits in (is_named, matches) for r in tuned_first if fits(r.runs[0], baseline)),
            None,
        )
        self._speedups: dict[tuple[MethodRow, str | None], Speedup] = {}
        self._lengths: dict[Cell, Lengths] = {}
        for column in self.columns:
            self._compare(column)

    @cached_property
    def seeds(self) -> dict[str | None, int]:
        """How many seeds were run in each column: a cell with fewer says so."""
        tried = group_by(self.runs, lambda run: run.info.task)
        counts = {task: len({run.info.seed for run in runs}) for task, runs in tried.items()}
        return {None: max(counts.values())} | dict(counts.items())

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
        """Whether any row was tuned as the baseline was, and so may be compared with it."""
        rivals = (row for row in self.rows if row is not self.reference)
        return any(not self.why_no_claim(row, task) for row in rivals for task in row.cells)

    def why_no_claim(self, row: MethodRow, task: str) -> str:
        if self.reference is None:
            return "the baseline was not run"
        if self.view.at:
            return "rates are tuned for whole runs, and --at cuts them"
        ours, theirs = row.cells.get(task), self.reference.cells.get(task)
        for cell, who in ((theirs, "the baseline"), (ours, "it")):
            if cell is None:
                return f"{who} was not run on {self.heading(task)}"
            if not cell.is_tuned:
                return f"{who} {UNTUNED}"
        is_other = split_variant(row.method)[0] != split_variant(self.reference.method)[0]
        if is_other and row.has_batch_size and not self.reference.has_batch_size:
            return "it has a batch size of its own, and the baseline's was not tuned"
        return ""

    @property
    def target(self) -> float | None:
        """As results are stored. A score may have been given in percent."""
        given = self.view.target
        return given / 100 if given is not None and self.scale.is_score and given > 1 else given

    def speedup(self, row: MethodRow, task: str | None = None) -> Speedup:
        """Over the baseline, on a task or over all of them."""
        if (row, task) not in self._speedups:
            self._speedups[row, task] = (
                self._speedup(row, task)
                if task
                else overall([self.speedup(row, each) for each in self.tasks])
            )
        return self._speedups[row, task]

    def _speedup(self, row: MethodRow, task: str) -> Speedup:
        if why := self.why_no_claim(row, task):
            return Speedup(why_none=why)
        assert self.reference is not None
        target = None if self.target is None else float(self.scale.merit(np.array(self.target)))
        found = speedup(self.lengths(row, task), self.lengths(self.reference, task), target)
        if row is self.reference:
            return replace(found, logs=[dict.fromkeys(own, 0.0) for own in found.logs], unseen=0.0)
        return charged(found, row.cells[task].overrun)

    def lengths(self, row: MethodRow, task: str) -> Lengths:
        if (cell := row.cells[task]) not in self._lengths:
            scored = [cell.runs, *(runs for runs in cell.neighbours if not runs[0].info.is_trial)]
            column = self.curve_column(task)
            self._lengths[cell] = Lengths(scored, column, self.scale, self._starts[task])
        return self._lengths[cell]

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
        cells = {task: self._cell(runs) for task, runs in by_task.items()}
        method = next(iter(by_task.values()))[0].info.method
        for task, cell in cells.items():
            others = trials_among(self._others.get((task, method), []))
            cell.neighbours = [
                each.runs for each in others if could_replace(each.runs[0], cell.runs[0])
            ]
        return self._with_average(
            MethodRow(self.view.names.row(label, method), method, cells, label)
        )

    def _cell(self, runs: list[Run]) -> Cell:
        info, counted, measure = runs[0].info, runs, self.measure
        overrun = _overrun(runs) / _overrun(
            r for r in self._baselines_runs if r.info.task == info.task
        )
        if 1 / _TOLERATED_OVERRUN <= overrun <= _TOLERATED_OVERRUN:
            overrun = 1.0
        elif overrun > 1 and not self.view.at:  # its time was up before its end
            point = Point(info.budget, info.limit / overrun)
            counted = [read_at(run, point, measure.score == "best") for run in runs]
            measure = replace(measure, score="best")
        values = {run.info.seed: run.result(measure) for run in counted}
        return Cell(runs, [_known(values)], self.scale, overrun=overrun)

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
        cells = {row: cell for row in self.rows if (cell := row.at(column))}
        for cell in cells.values():
            if baseline is not None and cell is not baseline:
                gap = paired_difference(cell.values, baseline.values)
                cell.difference = gap.within(-1.0, 1.0) if self._is_bounded else gap
        rivals = [row for row, cell in cells.items() if not row.first_order]
        rivals.sort(key=lambda row: np.nan_to_num(self._badness(cells[row]), nan=math.inf))
        judged = [row for row in rivals if self.speedup(row, column).logs]
        if len(judged) > 1 and self.reference in judged:
            speedups = [self.speedup(row, column) for row in judged]
            margin = self.scale.merit_of_margin(self.margin)
            found = judge(speedups, judged.index(self.reference), margin)
            for row, (verdict, more_seeds) in zip(judged, found, strict=True):
                is_doubtful = verdict == "level" and cells[row].has_lost_runs
                cells[row].verdict = "undecided" if is_doubtful else verdict
                cells[row].more_seeds = more_seeds
        ahead = [cells[row] for row in rivals if cells[row].verdict != "behind"]
        ahead = [cell for cell in ahead if cell.finished and math.isfinite(cell.estimate.mean)]
        for cell in ahead if len(rivals) > 1 and self._is_read_alike else ():
            cell.best = self._badness(cell) == self._badness(ahead[0])

    @cached_property
    def _is_read_alike(self) -> bool:
        """Under ``--at``, runs may have had their last evaluations at unlike points."""
        if self.view.at is None:
            return True
        spent = [run.last(self.view.at.column) for run in self.runs if run.info.status == "done"]
        return min(spent, default=0) >= 0.9 * max(spent, default=0)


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


def _overrun(runs: Iterable[Run]) -> float:
    return median([run.info.overrun for run in runs if run.info.overrun > 0] or [1.0])


def _known(values: dict[int, float]) -> dict[int, float]:
    return {seed: value for seed, value in values.items() if not math.isnan(value)}

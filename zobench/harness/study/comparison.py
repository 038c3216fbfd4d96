"""`zobench compare`: tune equally, then add paired seeds until all is settled or time is up."""

import itertools
import logging
import math
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from zobench import registry
from zobench.budgets import BUDGETS, duration
from zobench.errors import ZobenchError
from zobench.harness.costs.estimate import estimate_steps
from zobench.harness.experiment import Experiment
from zobench.harness.grid import Grid, Outcome, open_grid, remote_plan
from zobench.harness.plan import Settings, suite_settings
from zobench.harness.study.design import StudyOptions, StudyState, design_path
from zobench.harness.study.final_runs import MOST_RATES, Cell, FinalRuns, open_tasks, seeds_of
from zobench.harness.study.proposals import NEIGHBOUR_FACTOR, trials_in_a_round
from zobench.harness.study.reuse import differences, require_alike
from zobench.harness.study.time_split import FIRST_SEEDS, TaskTime, choose_length, in_turn
from zobench.harness.study.tuned_suite import Winner, winners_of, write_tuned_suite
from zobench.harness.study.tuning import Search, later_trials, starting_trials
from zobench.registry import split_variant
from zobench.results.analysis.leaderboard import REFERENCE, View, leaderboards
from zobench.results.analysis.speedup import LEAST_SEEDS
from zobench.results.analysis.verdicts import next_look
from zobench.results.api import report
from zobench.results.measure import Measure
from zobench.results.run import Run, group_by
from zobench.results.store import run_path, write_run
from zobench.suites.keys import keys_where
from zobench.suites.reading import ResolvedSuite, load_suite
from zobench.training.spec import RunSpec, digest

log = logging.getLogger(__name__)

SCHEDULES = ("warmup_steps", "decay_steps")
"""The hyperparameters that shrink with the run."""


@dataclass
class Comparison(Outcome):
    report: Path | None = None
    suite_file: Path | None = None
    """The tuned suite that the final runs used."""
    baseline: str | None = None
    flags: str = ""
    """Those of this command that differ from what the study remembers."""

    @property
    def table_command(self) -> str:
        return super().table_command + self.flags

    def table(self, format: str = "markdown", score: str = "best", **options: Any) -> str:
        return super().table(format, score, **{"baseline": self.baseline} | options)


def compare_experiment(
    experiment: Experiment,
    within: float,
    started: float,
    question: StudyOptions,
    dry_run: bool,
    length: float | None = None,
) -> Comparison:
    """``length`` is that of a reused study."""
    full, out = experiment.resolved, experiment.out
    first = starting_trials(experiment, suite_settings(full.suite, experiment.inputs.methods))
    if dry_run and experiment.executor.remote:
        return Comparison(out, remote_plan(experiment, first))

    # What is kept back is for stopping the workers and drawing the report.
    closing = min(0.01 * within + 20 + 4 * len(full.suite.tasks), within / 2)
    with open_grid(experiment, dry_run, deadline=started + within - closing) as grid:
        study = _Study(experiment, grid, question, first, within, length)
        plan = study.announce()
        if dry_run:
            return Comparison(out, plan)
        study.carry_out()

    earlier = [run.info for run in (*study.earlier_trials, *study.other_methods_runs)]
    runs = list({info.run_id: info for info in earlier + grid.outcomes()}.values())
    if not any(info.role == "run" for info in grid.outcomes()) and study.cells:
        if any(info.status == "failed" for info in runs):
            return Comparison(out, plan, grid.outcomes())
        raise ZobenchError("The time ran out as tuning ended. The same command continues.")
    ours = [info.run_id for info in runs]
    page = report([out], out / "report", run_ids=ours, **asdict(question))
    found = Comparison(out, plan, runs, study.measure, page, study.suite_file, question.baseline)
    for name, value in asdict(question).items():
        if value is not None and value != (
            study.remembered[name] or (name == "metric" and "score")
        ):
            found.flags += f" --{name} {shlex.quote(str(value))}"
    return found


class _Study:
    def __init__(
        self,
        experiment: Experiment,
        grid: Grid,
        question: StudyOptions,
        first: Settings,
        within: float,
        length: float | None,
    ) -> None:
        self._experiment, self._grid, self._within = experiment, grid, within
        self._question, self.measure = (
            question,
            Measure("best", question.metric or "score", question.margin),
        )
        full, methods = experiment.resolved, experiment.inputs.methods
        trials = Search(grid, first).first_runs()
        self._design = design = StudyState.open(
            experiment.folder, key := _study_key(full, trials[0])
        )
        self._path = design_path(experiment.folder.root, key)
        design.suite, design.question = full.suite.name, design.question or asdict(question)
        self.remembered = design.question
        design.reused = sorted({*design.reused, *(run.info.method for run in experiment.reused)})
        self.cells = [cell for cell in first if cell[0] not in design.reused]
        """Those that this command runs."""

        design.length = length or design.length
        if design.length is None:
            one_seed = FinalRuns(grid, {}).plan(full, self.cells, full.suite.seeds[:1])
            times = {
                task: TaskTime.of(grid, _on(task, trials), _on(task, one_seed))
                for task in full.suite.tasks
            }
            design.length = choose_length(grid, times, grid.seconds_left(), within)
        grid.resolved, self._length = _shortened(full, design.length)
        self._centres = _scaled(suite_settings(full.suite, methods), full, self._length)
        self._first = starting_trials(experiment, self._centres)
        nominal = {"steps": full.suite.steps, "limit": full.suite.limit, "length": self._length}
        self._finals = FinalRuns(grid, self.remembered | nominal)
        self._tuned = grid.resolved
        self.suite_file: Path | None = None

        self._examples = grid.plan(self._centres, full.suite.seeds[:1], "run")
        stored = self._stored_runs()
        self.other_methods_runs = [
            r for r in stored if (r.info.method, r.info.task) not in self.cells
        ]
        """The study's runs of methods that this command does not run."""
        self.earlier_trials = [run for run in stored if run.info.role == "trial"]
        self._adopt_winners(stored)
        untuned = self._to_tune(full.suite.tasks)
        self._rates_done = Counter(
            (info.method, info.task, info.seed)
            for info in (run.info for run in stored)
            if info.role != "trial" and info.status != "failed"
            if (info.method, info.task) not in untuned
        )

    def announce(self) -> str:
        grid, suite = self._grid, self._grid.resolved.suite
        seconds = {task: self._seconds_for([task]) for task in suite.tasks}
        self._turns = in_turn(seconds, grid.seconds_left())
        order = [task for turn in self._turns for task in turn]
        ends = itertools.accumulate(seconds[task] for task in order)
        fitting = max(sum(end <= grid.seconds_left() for end in ends), 1)
        scale, margin = self.measure.scale(not suite.has_model), self.measure.margin
        level = scale.spell_margin(scale.default_margin if margin is None else margin)
        share = f"{self._length:.0%} of the suite's, with schedules to match"
        seeds = self._seeds(order[:1], self._first_seeds)
        facts = {
            "seeds": f"{', '.join(map(str, seeds))}, and more",
            "run length": f"{suite.steps:,} steps, " + (share if self._length < 1 else "in full"),
            "tuning": f"{suite.trials} trials each; {later_trials(suite)}",
            "rates": f"the winning learning rate, and {NEIGHBOUR_FACTOR} times more and less",
            "compared on": f"{scale.name}; a difference under {level} counts as none",
            "baseline": self._question.baseline or REFERENCE,
            "already there": ", ".join(
                dict.fromkeys(run.info.method for run in self.other_methods_runs)
            ),
            "this time": ", ".join(order[:fitting]) * (fitting < len(order)),
            "left for later": ", ".join(order[fitting:]),
            "estimated time": self._estimate(order[:fitting], len(seeds)),
            "warning": " ".join(self._warnings()),
        }
        if suite.limit is not None:
            facts["run length"] = share if self._length < 1 else "in full"
        trials = Search(grid, self._to_tune(suite.tasks)).first_runs()
        return grid.announce(trials or self._examples, {k: v for k, v in facts.items() if v})

    def carry_out(self) -> None:
        grid, started = self._grid, list[str]()
        self._design.save(self._path)
        for run in self.other_methods_runs:
            if not run_path(self._experiment.folder.root, run.info.run_id).exists():
                write_run(self._experiment.folder.root, run.info, run.evaluations())
        has_worked = False
        for tasks in self._turns:
            needed = self._seconds_for(tasks, LEAST_SEEDS)
            if has_worked and needed * grid.pace > grid.seconds_left():
                break
            has_worked |= needed > 0
            if not self._tune(tasks, is_first=not started):
                break
            started += tasks
            if not self._run_seeds(tasks, self._first_seeds):
                break
        else:
            self._add_seeds(self._first_seeds)
            return
        if left := [task for task in grid.resolved.suite.tasks if task not in started]:
            log.warning("Left for another time: %s. The same command goes on.", ", ".join(left))
        if started and grid.seconds_left() > 0:
            self._add_seeds(FIRST_SEEDS, started)

    @property
    def _first_seeds(self) -> int:
        """All that the suite names, unless other tasks are waiting for their turn."""
        named = len(self._grid.resolved.suite.seeds)
        return max(FIRST_SEEDS, named) if len(self._turns) == 1 else FIRST_SEEDS

    def _add_seeds(self, count: int, among: Sequence[str] = ()) -> None:
        view = View(self._question.baseline)
        while more := next_look(count):
            runs = [
                *self._grid.runs("run"),
                *self._grid.runs("neighbour"),
                *self.other_methods_runs,
            ]
            boards = leaderboards(runs, self.measure, view)
            tasks = [
                task
                for board in boards
                for task in open_tasks(board)
                if task in (among or [task]) and len(self._seeds([task], more)) > count
            ]
            if not (tasks and self._run_seeds(tasks, more)):
                return
            count = more

    def _run_seeds(self, tasks: Sequence[str], count: int) -> bool:
        seeds, cells = self._seeds(tasks, count), [c for c in self.cells if c[1] in tasks]
        if self._finals.carry_out(self._tuned, cells, seeds):
            return True
        log.warning("The time is up. The same command adds more seeds.")
        return False

    def _seeds(self, tasks: Sequence[str], count: int) -> list[int]:
        """Only those that the other_methods_runs have, since means are over the same seeds."""
        ran = (
            r for r in self.other_methods_runs if r.info.role == "run" and not r.info.first_order
        )
        rows = group_by(ran, lambda run: (run.info.task, run.info.method))
        theirs = [{r.info.seed for r in runs} for (task, _), runs in rows.items() if task in tasks]
        if theirs and (shared := set.intersection(*theirs)):
            return sorted(shared)[:count]
        suite = self._grid.resolved.suite
        if have := self._grid.inputs.k_shot_seeds():
            return sorted(have - set(suite.tuning_seeds))[:count]
        return list(itertools.islice(seeds_of(suite), count))

    def _tune(self, tasks: Sequence[str], is_first: bool) -> bool:
        grid, suite = self._grid, self._grid.resolved.suite
        if first := self._to_tune(tasks):
            # Newcomers get as many trials as the others have had.
            had = [w["record"]["trials"] for w in self._design.winners if w["task"] in tasks]
            rounds = math.ceil((max(had, default=0) - suite.trials) / trials_in_a_round(suite))
            search, seeds = Search(grid, first, rounds), self._seconds_of_seeds(tasks, FIRST_SEEDS)

            def affordable(runs: list[RunSpec]) -> bool:
                # Twice, for the confirmations that follow.
                needed = 2 * grid.estimated_seconds(grid.pending(runs))
                return not needed or (needed + seeds) * grid.pace <= grid.seconds_left()

            if not search.run(affordable):
                if is_first and grid.seconds_left() <= 0:
                    raise ZobenchError(
                        "The time ran out during tuning, which was slower than estimated. The "
                        "same command continues from here."
                    )
                return False
            for (task, method), winner in winners_of(search.rankings).items():
                self._note_winner(task, method, winner, self._search_key((method, task)))
            self._design.save(self._path)
        # A plugin that is not among this command's methods could not be run from the file.
        names = {*registry.available(), *(method.base for method in grid.inputs.methods)}
        winners = {
            (each["task"], each["method"]): Winner(each["hyperparameters"], each["record"])
            for each in self._design.winners
            if split_variant(each["method"])[0] in names
        }
        self.suite_file = write_tuned_suite(grid.resolved, winners, self._experiment.out, True)
        self._tuned = load_suite(self.suite_file)
        return True

    def _to_tune(self, tasks: Sequence[str]) -> Settings:
        """A winner stands as long as its method's source and search are the same."""
        sources = {method.name: method.fingerprint for method in self._grid.inputs.methods}
        tuned = {
            cell
            for each in self._design.winners
            if (cell := (each["method"], each["task"])) in self.cells
            and each["record"].get("source", "") == sources[cell[0]]
            and each["search"] in ("", self._search_key(cell))
        }
        return {c: self._first[c] for c in self.cells if c[1] in tasks and c not in tuned}

    def _search_key(self, cell: Cell) -> str:
        keys = self._grid.resolved.suite.model_dump(include=keys_where("searches") - {"grid"})
        return digest([self._first[cell], keys])

    def _note_winner(self, task: str, method: str, winner: Winner, search: str) -> None:
        earlier = [w for w in self._design.winners if (w["task"], w["method"]) == (task, method)]
        if earlier and earlier[0]["hyperparameters"] != winner.hyperparameters:
            log.warning(
                "%s on %s was tuned again, as its source or search has changed. `zobench table` "
                "also has a row for its earlier runs.", method, task,
            )  # fmt: skip
        entry = {"task": task, "method": method, "search": search, **winner._asdict()}
        self._design.winners = [*(w for w in self._design.winners if w not in earlier), entry]

    def _stored_runs(self) -> list[Run]:
        """Those of this study that the folder or ``--reuse`` has."""
        ours = {spec.info.task: spec.info for spec in self._examples}
        if self._experiment.reused:
            require_alike(self._experiment.reused, ours)
        alike = {
            run.info.run_id: run
            for run in self._grid.stored
            if run.info.task in ours and run.info.status != "unfinished"
            if not differences(run.info, ours[run.info.task])
        }
        belonging = {
            run.info.method
            for run in alike.values()
            if run.info.study or run.info.tuning or run.info.method in self._design.reused
        }
        belonging |= {method for method, _ in self.cells}
        return [run for run in alike.values() if run.info.method in belonging]

    def _adopt_winners(self, stored: Sequence[Run]) -> None:
        """Those of a reused study, or of one that an earlier release began."""
        known = {(each["task"], each["method"]) for each in self._design.winners}
        for info in (run.info for run in stored if run.info.role == "run" and run.info.tuning):
            if (key := (info.task, info.method)) not in known:
                self._note_winner(*key, Winner(info.hyperparameters, info.tuning), search="")
                known.add(key)

    def _estimate(self, tasks: Sequence[str], seeds: int) -> str:
        least = sum(self._seconds_for([task], seeds) for task in tasks)
        most = sum(self._seconds_for([task], seeds, at_most=True) for task in tasks)
        text = f"about {duration(least)} for tuning and {seeds} seeds"
        if most > least:
            text += f", or up to {duration(most)} with further trials and rates"
        return f"{text}. More seeds may follow. The study ends within {duration(self._within)}"

    def _seconds_for(
        self, tasks: Sequence[str], seeds: int = FIRST_SEEDS, at_most: bool = False
    ) -> float:
        """What is still to do of these tasks' tuning and first seeds.

        ``at_most`` adds all the trials and rates that a best rate at an edge can call for.
        """
        grid = self._grid
        first = Search(grid, self._to_tune(tasks)).first_runs()
        tuning = TaskTime.of(grid, grid.pending(first), []).tuning
        if at_most:
            tuning += TaskTime.of(grid, first, []).further_round * grid.resolved.suite.tuning_rounds
        return tuning.at(1) + self._seconds_of_seeds(tasks, seeds, at_most)

    def _seconds_of_seeds(self, tasks: Sequence[str], count: int, at_most: bool = False) -> float:
        grid, cells = self._grid, [cell for cell in self.cells if cell[1] in tasks]
        seeds, seconds = self._seeds(tasks, count), 0.0
        one_seed = self._finals.plan(grid.resolved, cells, seeds[:1])
        for cell, specs in group_by(one_seed, lambda s: (s.info.method, s.info.task)).items():
            rates = MOST_RATES if at_most and len(specs) > 1 else len(specs)
            runs = sum(max(rates - self._rates_done[*cell, seed], 0) for seed in seeds)
            seconds += runs * grid.estimated_seconds(specs) / len(specs)
        return seconds

    def _warnings(self) -> Iterator[str]:
        suite, methods = self._grid.resolved.suite, {spec.info.method for spec in self._examples}
        steps = max(estimate_steps(spec, self._grid.calibration) or 0 for spec in self._examples)
        shortest = suite.shortest_steps or 0
        if suite.steps < shortest if suite.limit is None else steps < 0.8 * shortest:
            yield (
                f"These runs are too short to mean much: the suite needs {shortest:,} steps, and "
                "the order of methods may change by then. Give more time or fewer methods."
            )
        methods |= {run.info.method for run in self.other_methods_runs}
        if self._question.baseline is None and REFERENCE not in methods:
            yield "Without mezo or a --baseline there will be no speed-ups."


def _on(task: str, specs: Sequence[RunSpec]) -> list[RunSpec]:
    return [spec for spec in specs if spec.info.task == task]


def _study_key(resolved: ResolvedSuite, trial: RunSpec) -> str:
    info, suite = trial.info, resolved.suite
    hardware = info.hardware if info.is_measured else ""
    study = [suite.name, info.model_fingerprint, info.protocol, hardware]
    return digest([study, [suite.budget, suite.limit, suite.steps]])


def _shortened(resolved: ResolvedSuite, length: float) -> tuple[ResolvedSuite, float]:
    """The suite with runs of about that share of its length, and the exact share."""
    suite = resolved.suite
    if length >= 1:
        return resolved, 1.0
    steps = max(int(float(f"{suite.steps * length:.2g}")), 1)
    changes, length = resolved.changes | {"steps": steps}, steps / suite.steps
    if suite.given_limit is not None:
        changes["limit"] = BUDGETS[suite.budget].rounded(suite.given_limit * length)
    return load_suite(resolved.source, changes), length


def _scaled(centres: Settings, resolved: ResolvedSuite, length: float) -> Settings:
    def scaled(method: str, centre: dict[str, Any]) -> dict[str, Any]:
        base, fixed = split_variant(method)
        given = resolved.changes.get("method", {}).get(base, {}) | fixed
        names = [name for name in SCHEDULES if centre.get(name) and name not in given]
        return centre | {name: max(round(centre[name] * length), 1) for name in names}

    return {key: [scaled(key[0], centre)] for key, (centre,) in centres.items()}

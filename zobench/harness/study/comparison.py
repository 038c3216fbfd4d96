"""`zobench compare`: tune equally, then scout each rate, and add paired seeds while time lasts."""

import itertools
import logging
import math
import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from zobench import registry
from zobench.budgets import BUDGETS, duration
from zobench.errors import UsageError, ZobenchError
from zobench.harness.costs.estimate import estimate_steps
from zobench.harness.experiment import Experiment
from zobench.harness.grid import Grid, Outcome, open_grid, remote_plan
from zobench.harness.plan import Settings, suite_settings, usual_limit
from zobench.harness.study.final_runs import (
    MOST_SCOUTS,
    SEED_COUNTS,
    FinalRuns,
    open_tasks,
    scouting_seeds,
    seeds_of,
)
from zobench.harness.study.proposals import RUNG, shortened_setting, trials_in_a_round
from zobench.harness.study.scouting import USUAL_RATES, Cell, scout
from zobench.harness.study.state import StudyOptions, require_alike
from zobench.harness.study.time_split import FIRST_SEEDS, TaskTime, choose_length, fits, in_turn
from zobench.harness.study.tuned_suite import Winner, Winners, write_tuned_suite
from zobench.harness.study.tuning import Search, later_trials, starting_trials, warned_of
from zobench.registry import split_variant
from zobench.results import wording
from zobench.results.analysis.leaderboard import REFERENCE, Leaderboard, View, leaderboards
from zobench.results.analysis.selection import at_best_rates
from zobench.results.analysis.speedup import LEAST_SEEDS, RULER
from zobench.results.api import report
from zobench.results.identity import OF_TASK, conditions, digest, without
from zobench.results.measure import Measure
from zobench.results.run import Run, group_by
from zobench.results.schema import Role, RunInfo
from zobench.results.store import run_path, write_run
from zobench.results.trials import Trial, is_rate
from zobench.suites.keys import keys_where
from zobench.suites.reading import ResolvedSuite, load_suite
from zobench.training.spec import RunSpec

log = logging.getLogger(__name__)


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
        reused = {(run.info.method, *run.variant[1:]) for run in experiment.reused}
        self.cells = [
            cell
            for cell, (info, *_) in group_by((t.info for t in trials), _cell_of).items()
            if (info.method, info.method_fingerprint, info.arithmetic) not in reused
        ]
        """Those that this command runs."""
        begun = _begun_study(grid, full, trials[0].info)
        self.remembered = asdict(StudyOptions.of(begun) if begun else question)
        self._centres, length = suite_settings(full.suite, methods), length or begun.get("length")
        most = len(full.suite.tuning_seeds) if grid.inputs.k_shot_seeds() else MOST_SCOUTS
        count = full.suite.scouting_seeds or begun.get("scouts")
        for scouts in [count] if count else range(most, 0, -1):
            times = {task: self._time(task, trials, scouts) for task in full.suite.tasks}
            if fits(grid, times, length):
                break
        self._scouts = scouting_seeds(full.suite, scouts)
        length = length or choose_length(grid, times, grid.seconds_left(), within)
        grid.resolved, self._length = _shortened(full, length)
        self._centres = self._scaled(suite_settings(full.suite, methods))
        self._first = starting_trials(experiment, self._centres)
        nominal = {"steps": full.suite.steps, "limit": full.suite.limit, "length": self._length}
        nominal["scouts"] = len(self._scouts)
        searching = grid.resolved.suite.model_dump(
            include=keys_where("searches") - {"grid", "scouting_seeds"}
        )
        if not full.suite.search_batch_sizes:  # so that studies from before this key keep theirs
            del searching["search_batch_sizes"]
        grid.study = {
            cell: self.remembered | nominal | {"search": digest([settings, searching])}
            for cell, settings in self._first.items()
        }
        self._finals, self._tuned = FinalRuns(grid, self._scouts, self._boards), grid.resolved
        self.suite_file: Path | None = None

        self._examples = grid.plan(self._centres, full.suite.seeds[:1], "run")
        alike = self._stored_runs()
        theirs = at_best_rates([run for run in alike if _cell_of(run.info) not in self.cells])
        ours = [run for run in alike if _cell_of(run.info) in self.cells]
        self._winners = self._stored_winners(run.info for run in (*theirs, *ours))
        self._require_a_fair_ruler()
        stored = [run for run in alike if run.info.status != "unfinished"]
        self.other_methods_runs = [run for run in stored if _cell_of(run.info) not in self.cells]
        """The study's runs of methods that this command does not run."""
        self.earlier_trials = [
            run for run in stored if run.info.is_trial and self._is_current(run.info)
        ]
        self._done = {
            (*_cell_of(info), info.share, info.seed)
            for info in (run.info for run in stored)
            if not info.is_trial and info.status != "failed"
            if (info.task, info.method) in self._winners and self._is_current(info)
        }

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
        has_more = len(self._seeds(order[:1], len(seeds) + 1)) > len(seeds)
        facts = {
            "seeds": ", ".join(map(str, seeds)) + (", and more" if has_more else ""),
            "run length": f"{suite.steps:,} steps, " + (share if self._length < 1 else "in full"),
            "tuning": f"{suite.trials} trials each; {later_trials(suite)}",
            "rates": f"scouted {RUNG} times apart, on {wording.count(len(self._scouts), 'seed')}",
            "compared on": f"{scale.name}; a difference under {level} counts as none",
            "baseline": self._question.baseline or REFERENCE,
            "already there": ", ".join(
                dict.fromkeys(run.info.method for run in self.other_methods_runs)
            ),
            "this time": ", ".join(order[:fitting]) if fitting < len(order) else "",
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
            if not self._run_seeds(tasks, FIRST_SEEDS):
                break
        if left := [task for task in grid.resolved.suite.tasks if task not in started]:
            log.warning("Left for another time: %s. The same command goes on.", ", ".join(left))
        if started and grid.seconds_left() > 0:
            self._add_seeds(started)

    @property
    def _first_seeds(self) -> int:
        """All that the suite names, unless other tasks are waiting for their turn."""
        named = len(self._grid.resolved.suite.seeds)
        return max(FIRST_SEEDS, named) if len(self._turns) == 1 else FIRST_SEEDS

    def _add_seeds(self, among: Sequence[str]) -> None:
        """Up to those that the suite names, and then where they would narrow a speed-up."""
        count, named = FIRST_SEEDS, self._first_seeds
        for more in sorted({*SEED_COUNTS, named} - {FIRST_SEEDS}):
            wide = {task for board in self._boards() for task in open_tasks(board, count)}
            tasks = [task for task in among if more <= named or task in wide]
            tasks = [task for task in tasks if len(self._seeds([task], more)) > count]
            if not (tasks and self._run_seeds(tasks, more)):
                return
            count = more

    def _boards(self) -> list[Leaderboard]:
        runs = [*self._grid.runs("run", "neighbour"), *self.other_methods_runs]
        return leaderboards(runs, self.measure, View(self._question.baseline))

    def _run_seeds(self, tasks: Sequence[str], count: int) -> bool:
        seeds, cells = self._seeds(tasks, count), [c for c in self.cells if c[1] in tasks]
        if self._finals.carry_out(self._tuned, cells, seeds):
            return True
        log.warning("The time is up. The same command adds more seeds.")
        return False

    def _seeds(self, tasks: Sequence[str], count: int) -> list[int]:
        """Only those that the other methods have, since means are over the same seeds."""
        suite = self._grid.resolved.suite
        count = min(count, suite.most_seeds or count)
        ran = (
            r for r in self.other_methods_runs if r.info.role == "run" and not r.info.first_order
        )
        rows = group_by(ran, lambda run: (run.info.task, run.info.method))
        theirs = [{r.info.seed for r in runs} for (task, _), runs in rows.items() if task in tasks]
        if theirs and (shared := set.intersection(*theirs)):
            return sorted(shared)[:count]
        if have := self._grid.inputs.k_shot_seeds():
            return sorted(have - set(suite.tuning_seeds))[:count]
        return list(itertools.islice(seeds_of(suite), count))

    def _tune(self, tasks: Sequence[str], is_first: bool) -> bool:
        grid, suite = self._grid, self._grid.resolved.suite
        if first := self._to_tune(tasks):
            # Newcomers get as many trials as the others have had.
            had = [w.record["trials"] for (task, _), w in self._winners.items() if task in tasks]
            rounds = math.ceil((max(had, default=0) - suite.trials) / trials_in_a_round(suite))
            search, seeds = Search(grid, first, rounds), self._seconds_of_seeds(tasks, FIRST_SEEDS)

            seeds += grid.estimated_seconds(self._scouting(list(first), len(self._scouts)))

            def affordable(runs: list[RunSpec]) -> bool:
                # Twice, for the confirmations that follow.
                needed = 2 * grid.estimated_seconds(grid.pending(runs))
                return not needed or (needed + seeds) * grid.pace <= grid.seconds_left()

            if not search.run(affordable) or (winners := self._scouted(search)) is None:
                if is_first and grid.seconds_left() <= 0:
                    raise ZobenchError(
                        "The time ran out during tuning, which was slower than estimated. The "
                        "same command continues from here."
                    )
                return False
            self._winners |= warned_of(winners)
        # A plugin that is not among this command's methods could not be run from the file.
        names = {*registry.available(), *(method.base for method in grid.inputs.methods)}
        winners = {k: w for k, w in self._winners.items() if split_variant(k[1])[0] in names}
        self.suite_file = write_tuned_suite(grid.resolved, winners, self._experiment.out, True)
        self._tuned = load_suite(self.suite_file)
        return True

    def _scouted(self, search: Search) -> Winners | None:
        """The search's winners at their scouted rates. Each batch size gets a rate of its own."""
        searched, starts = search.winners(), {}
        for task, method in searched:
            ranking = search.rankings[task, method]
            # A size whose few trials all broke down may only have drawn rates that are too high.
            starts[method, task] = [
                ranking[0].hyperparameters | {"batch_size": size}
                if math.isnan(best.value)
                else best.hyperparameters
                for size, (best, *_) in group_by(ranking, _batch_size_of).items()
            ]
        if (scouted := scout(self._grid, starts, self._scouts)) is None:
            return None
        for (method, task), (best, record) in scouted.items():
            earlier = searched[task, method].record
            edges = [name for name in earlier["edges"] if not (record["scouts"] and is_rate(name))]
            record["trials"], record["edges"] = (
                earlier["trials"],
                sorted({*record["edges"], *edges}),
            )
            record["seeds"] = sorted({*record["seeds"], *earlier["seeds"]})
            searched[task, method] = Winner(best, record)
        return searched

    def _to_tune(self, tasks: Sequence[str]) -> Settings:
        untuned = (cell for cell in self.cells if cell[::-1] not in self._winners)
        return {cell: self._first[cell] for cell in untuned if cell[1] in tasks}

    def _stored_runs(self) -> list[Run]:
        """Those of this study that the folder or ``--reuse`` has."""
        ours = {spec.info.task: conditions(spec.info) for spec in self._examples}
        if reused := self._experiment.reused:
            require_alike(reused, {spec.info.task: spec.info for spec in self._examples})
        return list(
            {
                run.info.run_id: run
                for run in [*reused, *(run for run in self._grid.stored if run.info.study)]
                if conditions(run.info) == ours.get(run.info.task)
            }.values()
        )

    def _is_current(self, info: RunInfo) -> bool:
        """False for a run of an earlier version of a method that this command runs."""
        planned = (spec.info for spec in self._examples if _cell_of(spec.info) == _cell_of(info))
        version = info.method_fingerprint, info.arithmetic
        return all((each.method_fingerprint, each.arithmetic) == version for each in planned)

    def _stored_winners(self, infos: Iterable[RunInfo]) -> Winners:
        """A winner stands as long as its conditions, its method and its search are the same."""
        winners = {}
        for info in (info for info in infos if info.role == "run" and info.tuning):
            cell, search = _cell_of(info), info.study.get("search")
            is_same_search = cell not in self.cells or search in (
                "",
                self._grid.study[cell]["search"],
            )
            if is_same_search and self._is_current(info):
                winners[info.task, info.method] = Winner(info.hyperparameters, info.tuning)
        return winners

    def _require_a_fair_ruler(self) -> None:
        """A stored baseline cannot be tuned again, for rivals that have their own batch size."""
        baseline, suite = self._question.baseline or REFERENCE, self._grid.resolved.suite
        for method, task in self.cells if self._experiment.reused else ():
            ruler = self._winners.get((task, baseline))
            is_rival = split_variant(method)[0] != split_variant(baseline)[0]
            has_own = any("batch_size" in setting for setting in self._first[method, task])
            if ruler and is_rival and has_own and "batch_size" not in ruler.hyperparameters:
                raise UsageError(
                    f"The reused {baseline} had batches of {suite.batch_size} only, so "
                    f"{method} cannot have others. Leave out its batch size, or --reuse."
                )

    def _scaled(self, centres: Settings) -> Settings:
        """With schedules for the length of the runs, unless the user has set them."""
        grid, found = self._grid, {}
        suite, changes = grid.resolved.suite, self._experiment.resolved.changes
        setups = {s.task: s for s in grid.inputs.setups_for(suite, suite.tuning_seeds[:1])}
        for (method, task), (centre,) in centres.items():
            share = self._length
            if "limit" in changes and suite.given_limit:
                share *= suite.given_limit / usual_limit(setups[task], grid.calibration)
            kept = (
                changes.get("method", {}).get(split_variant(method)[0], {}).keys() | changes.keys()
            )
            found[method, task] = [shortened_setting(method, centre, share, kept)]
        return found

    def _estimate(self, tasks: Sequence[str], seeds: int) -> str:
        least = sum(self._seconds_for([task], seeds) for task in tasks)
        text = f"about {duration(least)} for tuning and {seeds} seeds"
        return f"{text}, if no search has to go further. It ends within {duration(self._within)}"

    def _time(self, task: str, trials: Sequence[RunSpec], scouts: int) -> TaskTime:
        cells = [cell for cell in self.cells if cell[1] == task]
        trials = [spec for spec in trials if spec.info.task == task]
        untuned = [cell for cell in cells if any(_cell_of(spec.info) == cell for spec in trials)]
        scouting, seed = self._scouting(untuned, scouts), self._one_seed(cells, "run")
        return TaskTime.of(self._grid, self._grid.pending(trials), scouting, seed)

    def _one_seed(self, cells: Sequence[Cell], role: Role) -> list[RunSpec]:
        """Runs like those that a seed takes."""
        grid, specs = self._grid, []
        for share in RULER:
            own = [c for c in cells if share == 1 or c[0] == (self._question.baseline or REFERENCE)]
            seeds = grid.resolved.suite.tuning_seeds[:1]
            specs += grid.plan(
                {cell: self._centres[cell] for cell in own}, seeds, role, share=share
            )
        return specs

    def _scouting(self, cells: Sequence[Cell], seeds: int) -> list[RunSpec]:
        sizes = max(len(self._grid.resolved.suite.search_batch_sizes), 1)
        specs = self._one_seed(cells, "scout")
        whole = [spec for spec in specs if spec.info.share == 1]
        return (specs + whole * (sizes - 1)) * USUAL_RATES * seeds

    def _seconds_for(self, tasks: Sequence[str], seeds: int = FIRST_SEEDS) -> float:
        """What is still to do of these tasks' tuning and first seeds."""
        first = Search(self._grid, self._to_tune(tasks)).first_runs()
        tuning = sum(self._time(task, first, len(self._scouts)).tuning.at(1) for task in tasks)
        return tuning + self._seconds_of_seeds(tasks, seeds)

    def _seconds_of_seeds(self, tasks: Sequence[str], count: int) -> float:
        one_seed = self._one_seed([cell for cell in self.cells if cell[1] in tasks], "run")
        return self._grid.estimated_seconds(
            [
                spec
                for seed in self._seeds(tasks, count)
                for spec in one_seed
                if (*_cell_of(spec.info), spec.info.share, seed) not in self._done
            ]
        )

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


def _cell_of(info: RunInfo) -> Cell:
    return info.method, info.task


def _batch_size_of(trial: Trial) -> int | None:
    return trial.hyperparameters.get("batch_size")


def _begun_study(grid: Grid, full: ResolvedSuite, trial: RunInfo) -> dict[str, Any]:
    """What the folder's runs store of a study under these conditions, on any task."""
    infos = [run.info for run in grid.stored if run.info.study]
    ours = without(conditions(trial), OF_TASK | ({"hardware"} if trial.price else set()))
    for length, runs in group_by(infos, lambda info: info.study["length"]).items():
        suite = _shortened(full, length)[0].suite
        for info in runs:
            is_as_long = info.config["steps"] == suite.steps and suite.given_limit in (
                None,
                info.limit,
            )
            if is_as_long and ours.items() <= conditions(info).items():
                return info.study
    if infos:
        log.warning(
            "The folder holds a study that was begun with other settings, and cannot be added to. "
            "Its runs and tables stay, and this study gets its own."
        )
    return {}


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

"""Equal tuning: the same number of trials, on the same budget, for every method."""

import itertools
import logging
import math
import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from zobench.errors import UsageError
from zobench.harness.experiment import Experiment
from zobench.harness.grid import Grid, Outcome, open_grid, remote_plan
from zobench.harness.plan import Settings, suite_settings
from zobench.harness.study.proposals import (
    first_trials,
    further_trials,
    open_directions,
    open_ranges,
    trials_in_a_round,
)
from zobench.harness.study.tuned_suite import Winner, Winners, record_of, write_tuned_suite
from zobench.results.trials import Trial, ranked
from zobench.suites.keys import Suite
from zobench.training.spec import RunSpec

log = logging.getLogger(__name__)

# A suite's later seeds give way to tuning seeds, so that it can gain some and break no command.
_FIXED_SEEDS = 3


@dataclass
class Tuned(Outcome):
    suite_file: Path | None = None
    """The suite with the winning settings, for `zobench run --suite`."""
    next_command: str = ""
    """What runs that suite at the length that it was tuned for."""


def tune_experiment(experiment: Experiment, dry_run: bool) -> Tuned:
    resolved, suite = experiment.resolved, experiment.resolved.suite
    first = starting_trials(experiment, suite_settings(suite, experiment.inputs.methods))
    if dry_run and experiment.executor.remote:
        return Tuned(experiment.out, remote_plan(experiment, first))
    with open_grid(experiment, dry_run) as grid:
        search = Search(grid, first)
        plan = grid.announce(search.first_runs(), {"then": later_trials(suite)})
        if dry_run:
            return Tuned(experiment.out, plan)
        finished = search.run()
    tuned = Tuned(experiment.out, plan, grid.outcomes())
    if finished:
        tuned.suite_file = write_tuned_suite(resolved, warned_of(search.winners()), experiment.out)
        tuned.next_command = f"zobench run --suite {shlex.quote(str(tuned.suite_file))}"
        if "limit" in resolved.changes:
            tuned.next_command += f" --limit {shlex.quote(str(resolved.changes['limit']))}"
    return tuned


def warned_of(winners: Winners) -> Winners:
    for (task, method), (best, record) in winners.items():
        for name in record["edges"]:
            log.warning(
                "%s on %s: the best %s, %g, is at the edge of its range, so it gets no speed-up. "
                "Start from a value beyond it, or raise tuning_rounds.",
                *(method, task, name, best[name]),
            )
    return winners


def starting_trials(experiment: Experiment, centres: Settings) -> Settings:
    suite, methods = experiment.resolved.suite, {m.name: m for m in experiment.inputs.methods}
    fixed = suite.seeds if "seeds" in experiment.resolved.changes else suite.seeds[:_FIXED_SEEDS]
    if shared := [seed for seed in suite.tuning_seeds if seed in fixed]:
        raise UsageError(
            f"Seed {shared[0]} is a seed of the final runs ({', '.join(map(str, suite.seeds))})."
            " Tune on other seeds."
        )
    if swept := [name for name in methods if suite.lists_for("sweep", name)]:
        raise UsageError(
            f"The suite {suite.name} sweeps the settings of {swept[0]} itself. Use `zobench run`."
        )
    first = {
        (name, task): first_trials(methods[name], centre, suite)
        for (name, task), (centre,) in centres.items()
    }
    counts = {name: len(trials) for (name, _), trials in first.items()}
    if len(set(counts.values())) > 1:
        log.warning("The methods get unequal numbers of trials: %s.", counts)
    return first


def later_trials(suite: Suite) -> str:
    """What follows the first trials, for the plan."""
    parts = []
    if suite.tuning_rounds:
        more = f"{trials_in_a_round(suite)} more while a winning rate is the highest or lowest"
        parts.append(f"up to {suite.tuning_rounds} rounds of {more}")
    if suite.confirmations:
        parts.append(f"the best {suite.confirmations} again on seed {confirming_seed(suite)}")
    return "; ".join(parts) or "no further trials"


def confirming_seed(suite: Suite) -> int:
    taken = {*suite.seeds, *suite.tuning_seeds}
    return next(
        s % 2**32 for s in itertools.count(max(suite.tuning_seeds)) if s % 2**32 not in taken
    )


class Search:
    """Each step follows from the stored trials alone, so a repeated command retraces it."""

    def __init__(self, grid: Grid, first: Settings, least_rounds: int = 0) -> None:
        """``least_rounds`` is how many further rounds the methods that these join have had."""
        self._grid, self._first, self._least_rounds = grid, first, least_rounds
        self._suite = grid.resolved.suite
        self._methods = {method.name: method for method in grid.inputs.methods}
        self.rankings: dict[tuple[str, str], list[Trial]] = {}
        """(task, method) -> its trials, best first."""
        self.rounds, self.most_rounds = 0, self._suite.tuning_rounds
        self._all_trials_finished = True

    def first_runs(self) -> list[RunSpec]:
        return self._grid.plan(self._first, self._suite.tuning_seeds, "trial")

    def run(self, affordable: Callable[[list[RunSpec]], bool] = lambda runs: True) -> bool:
        """False if time ran out, or all of some method's trials failed."""
        self._carry_out(self.first_runs())
        changed = {task for _, task in self._first}
        while changed and self._all_trials_finished:
            self._confirm(changed | self._follow_edges(affordable))
            changed = self._follow_edges(affordable)
        return self._all_trials_finished

    def winners(self) -> Winners:
        """A method whose trials all broke down has none."""
        found = {}
        for (task, method), ranking in self.rankings.items():
            if math.isnan(ranking[0].value):
                log.warning(
                    "Every trial of %s on %s broke down, so it stays untuned.", method, task
                )
                continue
            if not ranking[0].improved:
                log.warning(
                    "%s on %s: even the best trial did not lower the dev loss.", method, task
                )
            record = record_of(ranking, open_ranges(self._methods[method], ranking, self._suite))
            found[task, method] = Winner(ranking[0].hyperparameters, record.model_dump())
        return found

    def _follow_edges(self, affordable: Callable[[list[RunSpec]], bool]) -> set[str]:
        """Give all methods more trials on a task while any winner there is on an edge."""
        extended: set[str] = set()
        while (
            self._all_trials_finished
            and self.rounds < self.most_rounds
            and (on_edges := self._on_edges())
        ):
            tasks = {task for task, _ in on_edges}
            settings = {
                (method, task): further_trials(self._methods[method], ranking, self._suite)
                for (task, method), ranking in self.rankings.items()
                if task in tasks
            }
            runs = self._grid.plan(settings, self._suite.tuning_seeds, "trial")
            if not affordable(runs):
                log.warning("No time is left to search further for %s.", _names(on_edges))
                self.most_rounds = self.rounds
                break
            self._carry_out(runs, f"Searching further for {_names(on_edges)}")
            self.rounds += 1
            extended |= tasks
        return extended

    def _on_edges(self) -> list[tuple[str, str]]:
        return [
            (task, method)
            for (task, method), ranking in self.rankings.items()
            if self.rounds < self._least_rounds
            or open_directions(self._methods[method], ranking, self._suite)
        ]

    def _confirm(self, tasks: set[str]) -> None:
        seed, count = confirming_seed(self._suite), self._suite.confirmations
        settings = {
            (method, task): [
                trial.hyperparameters
                for trial in ranking
                if all(run.info.seed != seed for run in trial.runs)
            ][:count]
            for (task, method), ranking in self.rankings.items()
            if task in tasks and len(ranking) > 1
        }
        if self._all_trials_finished:
            runs = self._grid.plan(settings, [seed], "trial")
            self._carry_out(runs, f"Confirming the leading settings on seed {seed}")

    def _carry_out(self, runs: Sequence[RunSpec], heading: str = "") -> None:
        in_time = self._grid.carry_out_with_retry(runs, heading)
        trials = self._grid.runs("trial")
        self.rankings = ranked(r for r in trials if (r.info.method, r.info.task) in self._first)
        # A method that raises at some settings loses those. One that always does needs mending.
        self._all_trials_finished = in_time and not any(
            all(run.info.status == "failed" for trial in ranking for run in trial.runs)
            for ranking in self.rankings.values()
        )


def _names(cells: Iterable[tuple[str, str]]) -> str:
    return ", ".join(f"{method} on {task}" for task, method in cells)

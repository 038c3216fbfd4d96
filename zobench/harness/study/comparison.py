"""`zobench compare`: tune equally, then add paired seeds until all is decided or time is up."""

import itertools
import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zobench.atomic import atomic_path
from zobench.budgets import BUDGETS, duration
from zobench.errors import ZobenchError
from zobench.harness.experiment import Experiment
from zobench.harness.grid import Grid, Outcome, open_grid, remote_plan
from zobench.harness.plan import Settings, suite_settings
from zobench.harness.study.time_split import LEAST_SEEDS, StudyCost, choose_length
from zobench.harness.study.tuned_suite import write_tuned_suite
from zobench.harness.study.tuning import Search, confirming_seed, later_trials, starting_trials
from zobench.results.analysis.leaderboard import undecided_cells
from zobench.results.analysis.verdicts import next_look
from zobench.results.api import report
from zobench.results.measure import Measure
from zobench.suites.keys import Suite
from zobench.suites.reading import ResolvedSuite, load_suite
from zobench.training.run_spec import RunSpec, digest

log = logging.getLogger(__name__)

SCHEDULES = ("warmup_steps", "decay_steps")
"""The hyperparameters that shrink with the run."""


@dataclass
class Comparison(Outcome):
    report: Path | None = None
    suite_file: Path | None = None
    """The tuned suite that the final runs used."""


def compare_experiment(
    experiment: Experiment, within: float, started: float, measure: Measure, dry_run: bool
) -> Comparison:
    full, methods, out = experiment.resolved, experiment.inputs.methods, experiment.out
    centres = suite_settings(full.suite, methods)
    first = starting_trials(experiment, centres)
    if dry_run and experiment.executor.remote:
        return Comparison(out, remote_plan(experiment, first))

    # What is kept back is for stopping the workers and drawing the report.
    closing = min(0.01 * within + 20 + 4 * len(full.suite.tasks), within / 2)
    with open_grid(experiment, dry_run, deadline=started + within - closing) as grid:
        trials = Search(grid, first).first_runs()
        cost = StudyCost.of(grid, trials, grid.plan(centres, full.suite.seeds[:1], "run"))
        design = _Design(experiment, trials[0])
        if design.length is None:
            design.length = choose_length(grid, cost, grid.seconds_left(), within)
        grid.resolved, length = _shortened(full, design.length)
        search = Search(grid, starting_trials(experiment, _scaled(centres, full, length)))
        plan = grid.announce(search.first_runs(), _facts(grid, cost, length, within, measure))
        if dry_run:
            return Comparison(out, plan)
        design.save()
        if not _tune(search, design, grid, LEAST_SEEDS * cost.seed.at(length)):
            return Comparison(out, plan, grid.outcomes())
        suite_file = write_tuned_suite(grid.resolved, search.rankings, out, keep_limit=True)
        seeds = _seeds(grid.resolved.suite)
        grid.resolved = load_suite(suite_file)
        _add_seeds(grid, seeds, measure)

    runs = grid.outcomes()
    if not any(info.role == "run" for info in runs):
        raise ZobenchError("The time ran out as tuning ended. The same command continues.")
    ours = [info.run_id for info in runs]
    page = report([out], out / "report", metric=measure.metric, margin=measure.margin, run_ids=ours)
    return Comparison(out, plan, runs, measure, page, suite_file)


class _Design:
    """The choices that depended on the time. They are kept, so that more time only adds seeds."""

    def __init__(self, experiment: Experiment, trial: RunSpec) -> None:
        info, suite = trial.info, experiment.resolved.suite
        hardware = info.hardware if info.is_timed else ""
        study = [suite.name, info.model_fingerprint, info.protocol, hardware]
        length = [suite.budget, suite.limit, suite.steps]
        self._path = experiment.folder.root / "comparison" / f"{digest([study, length])}.json"
        self._grid = digest(
            [sorted(suite.tasks), sorted(m.name for m in experiment.inputs.methods)]
        )
        self.length: float | None = None
        self._rounds: dict[str, int] = {}
        try:
            stored = json.loads(self._path.read_text())
            self.length, self._rounds = float(stored["length"]), dict(stored["tuning_rounds"])
        except FileNotFoundError:
            pass
        except (ValueError, KeyError, TypeError):
            experiment.folder.set_aside(self._path, ValueError(f"{self._path} is damaged."))

    @property
    def most_rounds(self) -> int | None:
        """Set once lack of time has ended a search."""
        return self._rounds.get(self._grid)

    def save(self, most_rounds: int | None = None) -> None:
        if most_rounds is not None:
            self._rounds[self._grid] = most_rounds
        with atomic_path(self._path) as partial:
            partial.write_text(json.dumps({"length": self.length, "tuning_rounds": self._rounds}))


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
        given = resolved.changes.get("method", {}).get(method, {})
        names = [name for name in SCHEDULES if centre.get(name) and name not in given]
        return centre | {name: max(round(centre[name] * length), 1) for name in names}

    return {key: [scaled(key[0], centre)] for key, (centre,) in centres.items()}


def _facts(
    grid: Grid, cost: StudyCost, length: float, within: float, measure: Measure
) -> dict[str, str]:
    suite, scale = grid.resolved.suite, measure.scale(not grid.resolved.suite.has_model)
    tuning, seed = cost.tuning.at(length), cost.seed.at(length)
    margin = scale.spell_margin(scale.default_margin if measure.margin is None else measure.margin)
    seeds = int(max(grid.seconds_left() - tuning, 0) / seed)
    shortened = f"{length:.1%} of the suite's ({suite.steps:,} steps), with schedules to match"
    return {
        "seeds": f"{', '.join(map(str, itertools.islice(_seeds(suite), LEAST_SEEDS)))}, and more",
        "run length": shortened if length < 1 else "in full",
        "tuning": f"{suite.trials} trials each; {later_trials(suite)}",
        "compared on": f"{scale.name}, level within {margin}",
        "estimated time": f"tuning about {duration(tuning)}, then {duration(seed)} a seed: "
        f"{seeds} or more seeds within {duration(within)}",
    }


def _tune(search: Search, design: _Design, grid: Grid, seconds_for_seeds: float) -> bool:
    def affordable(runs: list[RunSpec]) -> bool:
        # Twice, for the confirmations that follow.
        needed = 2 * grid.estimated_seconds(grid.pending(runs))
        if not needed or (needed + seconds_for_seeds) * grid.pace <= grid.seconds_left():
            return True
        design.save(most_rounds=search.rounds)
        return False

    if design.most_rounds is not None:
        search.most_rounds = design.most_rounds
    finished = search.run(affordable)
    if not finished and grid.seconds_left() <= 0:
        raise ZobenchError(
            "The time ran out during tuning, which was slower than estimated. The same command "
            "continues from here."
        )
    return finished


def _seeds(suite: Suite) -> Iterator[int]:
    """Ascending, which is the order in which verdicts count them."""
    taken = {*suite.tuning_seeds, confirming_seed(suite)}
    later = range(max(suite.seeds) + 1, 2**32)
    return (seed for seed in itertools.chain(sorted(suite.seeds), later) if seed not in taken)


def _add_seeds(grid: Grid, source: Iterator[int], measure: Measure) -> None:
    suite = grid.resolved.suite
    settings = suite_settings(suite, grid.inputs.methods)
    seeds, active = list[int](), set(settings)
    count: int | None = max(LEAST_SEEDS, len(suite.seeds))
    while active and count:
        seeds += itertools.islice(source, count - len(seeds))
        # All the seeds, since a method that is undecided again has some to catch up on.
        runs = grid.plan({cell: settings[cell] for cell in active}, seeds, "run")
        methods = ", ".join(dict.fromkeys(run.info.method for run in runs))
        if not grid.carry_out_with_retry(runs, f"Up to {count} seeds for {methods}"):
            log.warning("The time is up. The same command adds more seeds.")
            return
        active, count = undecided_cells(grid.runs("run"), measure), next_look(count)

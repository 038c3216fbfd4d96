"""Running a grid: plan it, skip what is done, and hand the rest to an executor."""

import logging
import math
import shlex
import signal
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from zobench.errors import ZobenchError
from zobench.executors.base import Executor, Stops, WorkerDied
from zobench.executors.context import Interrupted, ProgressUpdate, noting_signals
from zobench.harness.costs.calibration import Calibration, CalibrationJob
from zobench.harness.costs.estimate import estimate_seconds, why_too_large
from zobench.harness.costs.prices import PriceList
from zobench.harness.experiment import Experiment
from zobench.harness.plan import Settings, plan_runs, suite_settings
from zobench.harness.plan_text import grid_facts, plan_text, warnings_about
from zobench.harness.progress import Progress, labels_of
from zobench.harness.stored_runs import ShorterRuns, continuing_earlier
from zobench.results import wording
from zobench.results.identity import price_key
from zobench.results.measure import Measure
from zobench.results.run import Run
from zobench.results.schema import Role, RunInfo
from zobench.results.store import load_runs, read_run, run_path, stored_runs
from zobench.suites.reading import ResolvedSuite
from zobench.training import model_cache
from zobench.training.device.watchdog import HUNG
from zobench.training.job import CrowdedWorker, RunJob
from zobench.training.monitor import describe_latest
from zobench.training.spec import RunSpec
from zobench.training.state.folder import NOT_ATTEMPTED

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 5.0
_SECONDS_TO_CHECKPOINT = 8.0  # after a deadline; then the workers are killed


@dataclass
class Outcome:
    """What a command did."""

    out: Path
    plan: str
    runs: list[RunInfo] = field(default_factory=list)
    """Every run of the grid, whether it was made now or earlier. Empty after a dry run."""
    measure: Measure = field(default_factory=Measure)

    @property
    def failed(self) -> list[RunInfo]:
        return [info for info in self.runs if info.status == "failed"]

    @property
    def table_command(self) -> str:
        """What prints all of the tables."""
        return f"zobench table {shlex.quote(str(self.out))} --only all"

    def table(self, format: str = "markdown", score: str = "best", **options: Any) -> str:
        """The leaderboard of these runs alone. ``options`` are those of `zobench.table`."""
        from zobench.results.api import table

        if options.get("metric", self.measure.metric) == self.measure.metric:
            options = {"metric": self.measure.metric, "margin": self.measure.margin} | options
        return table([self.out], format, score, run_ids=[i.run_id for i in self.runs], **options)


def run_experiment(experiment: Experiment, dry_run: bool) -> Outcome:
    suite = experiment.resolved.suite
    settings = suite_settings(suite, experiment.inputs.methods)
    if dry_run and experiment.executor.remote:
        return Outcome(experiment.out, remote_plan(experiment, settings))
    with open_grid(experiment, dry_run) as grid:
        specs = grid.plan(settings, suite.seeds, "run")
        plan = grid.announce(specs)
        if not dry_run:
            grid.carry_out(specs)
    return Outcome(experiment.out, plan, grid.outcomes())


def remote_plan(experiment: Experiment, settings: Settings) -> str:
    """A plan that costs no cluster job, and so knows no times."""
    inputs = experiment.inputs
    count = sum(len(settings[m.name, s.task]) for s in inputs.setups for m in inputs.methods)
    device = (
        f"{experiment.executor.description}; hardware and time are measured there when it starts"
    )
    return plan_text(experiment, {"runs": str(count), "device": device})


@contextmanager
def open_grid(
    experiment: Experiment, dry_run: bool, deadline: float = math.inf
) -> Iterator["Grid"]:
    with noting_signals(signal.SIGINT, signal.SIGTERM) as signals:
        grid = Grid(experiment, signals, dry_run, deadline)
        try:
            yield grid
        finally:
            model_cache.clear()  # what inline runs have left in this process
    grid.report_faults()


class Grid:
    """The runs of one command, which may come in several rounds. It calibrates once."""

    def __init__(
        self, experiment: Experiment, signals: list[int], dry_run: bool, deadline: float
    ) -> None:
        self.resolved, self.inputs = experiment.resolved, experiment.inputs
        self._experiment, self._signals = experiment, signals
        self._executor, self._folder = experiment.executor, experiment.folder
        self._dry_run, self._deadline = dry_run, deadline
        self._specs: dict[str, RunSpec] = {}
        self._results: dict[str, RunInfo] = {}
        self._loaded: dict[str, Run] = {}
        self._estimated = self._taken = 0.0
        self.study: dict[tuple[str, str], dict[str, Any]] = {}
        """By method and task, what each run is to store of the study that it belongs to."""
        self._unanswered: Sequence[RunSpec] = []
        """The runs of this round, until those that ignore the deadline have been named."""
        self.stored = [*stored_runs(self._folder.root), *experiment.reused]
        """The runs that were there before this command."""
        self._shorter = ShorterRuns(self._folder, (run.info for run in self.stored))
        setups = [s for s in self.inputs.setups if s.seed == self.inputs.setups[0].seed]
        priced = [run.info for run in self.stored if run.info.price]
        prices = [(price_key(info), PriceList.of_run(info)) for info in priced]
        job = CalibrationJob(setups, self._folder, not dry_run, self.inputs.methods, prices)
        self.calibration = _calibrate(job, self._executor, self._stops, signals)

    def plan(
        self,
        settings: Settings,
        seeds: Sequence[int],
        role: Role,
        resolved: ResolvedSuite | None = None,
        share: float = 1.0,
    ) -> list[RunSpec]:
        """``share`` is that of the limit which the runs get."""
        specs = plan_runs(
            resolved or self.resolved, self.inputs, settings, seeds, self.calibration, role, share
        )
        for spec in specs:
            spec.info.study = self.study.get((spec.info.method, spec.info.task), {})
        return [self._shorter.attach(continuing_earlier(spec, self._folder)) for spec in specs]

    def pending(self, specs: Sequence[RunSpec]) -> list[RunSpec]:
        """Those without a result. What failed in an earlier command has none."""
        for run_id in {spec.info.run_id for spec in specs} - self._results.keys():
            if info := self._folder.final_result(run_id):
                self._results[run_id] = info
        return [spec for spec in specs if spec.info.run_id not in self._results]

    def announce(self, specs: list[RunSpec], more: Mapping[str, str] | None = None) -> str:
        """The plan, which is also printed unless this is a dry run."""
        estimates = self._estimates(self.pending(specs))
        sizes = wording.sample_sizes(spec.info for spec in specs)
        facts = {"rows": f"{sizes} (train/dev/test)"} if sizes else {}
        if not all(spec.scores_dev for spec in specs):
            facts["rows"] += "; without steps, a large dev set is not scored"
        facts |= grid_facts(specs, estimates, self.calibration, self._executor, self._folder.root)
        facts |= dict(more or {}) | warnings_about(specs, self.calibration)
        plan = plan_text(self._experiment, facts)
        if not self._dry_run:
            print(plan, file=sys.stderr, flush=True)
        return plan

    def estimated_seconds(self, specs: Sequence[RunSpec]) -> float:
        """On the clock, with all workers busy."""
        total = sum(estimate_seconds(spec, self.calibration) or 0 for spec in specs)
        return total / (self._executor.workers or 1)

    @property
    def pace(self) -> float:
        """The time that runs have taken, over the time that was estimated for them."""
        return self._taken / self._estimated if self._estimated else 1.0

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def carry_out(self, specs: Sequence[RunSpec], heading: str = "") -> bool:
        """Give each run a result. False if the deadline came first."""
        self._specs |= {spec.info.run_id: spec for spec in specs}
        if pending := self.pending(specs):
            if heading:
                print(heading, file=sys.stderr, flush=True)
            start = time.monotonic()
            labels = labels_of(self._specs.values())
            with Progress(
                self._estimates(pending), self._executor.workers or 1, labels
            ) as progress:
                self._execute(pending, progress)
            self._taken += time.monotonic() - start
            self._estimated += self.estimated_seconds(pending) * progress.share_worked
        unfinished = self.pending(pending)
        if unfinished and self._signals:
            raise Interrupted
        return not unfinished

    def carry_out_with_retry(self, specs: Sequence[RunSpec], heading: str = "") -> bool:
        """For a study, which one passing fault should not end hours early."""
        fresh = self.pending(specs)
        if not self.carry_out(specs, heading):
            return False
        failed = [spec for spec in fresh if self._results[spec.info.run_id].status == "failed"]
        for spec in failed:
            del self._results[spec.info.run_id]
        return self.carry_out(failed, "Trying the failed runs once more")

    def outcomes(self) -> list[RunInfo]:
        """Of every run that was asked for and has ended, now or earlier."""
        return [self._results[run_id] for run_id in self._specs if run_id in self._results]

    def runs(self, *roles: Role) -> list[Run]:
        """The same with their curves."""
        ids = [info.run_id for info in self.outcomes() if info.role in roles]
        if new := [run_path(self._folder.root, each) for each in ids if each not in self._loaded]:
            self._loaded |= {run.info.run_id: run for run in load_runs(new)}
        return [self._loaded[run_id] for run_id in ids]

    def report_faults(self) -> None:
        outcomes, labels = self.outcomes(), labels_of(self._specs.values())
        for info in outcomes:
            # Trials are meant to reach rates that diverge.
            if info.status != "done" and (info.role == "run" or info.status != "diverged"):
                print(f"{info.status}: {labels[info.run_id]}: {info.error}", file=sys.stderr)
        if any(info.status == "failed" for info in outcomes):
            print("The same command will retry the failed runs.", file=sys.stderr)
        done = [info for info in outcomes if info.status == "done" and info.role == "run"]
        lacking = [info for info in done if not self._folder.predictions(info.run_id).exists()]
        if lacking and self.resolved.suite.save_predictions:
            log.warning(
                "%d run(s) ended earlier without saving predictions. Use another --out.",
                len(lacking),
            )

    def _estimates(self, specs: Sequence[RunSpec]) -> dict[str, float | None]:
        return {spec.info.run_id: estimate_seconds(spec, self.calibration) for spec in specs}

    def _stops(self) -> int:
        late = -self.seconds_left()
        if late >= _SECONDS_TO_CHECKPOINT:
            for spec in self._unanswered:
                if self._folder.is_claimed(spec.info.run_id):
                    log.warning("%s did not stop at the deadline. It may have hung.", spec.label)
            self._unanswered = []
        return max(len(self._signals), (late >= 0) + (late >= _SECONDS_TO_CHECKPOINT))

    def _answers(self, jobs: list[RunJob], progress: Progress) -> Iterator[tuple[RunJob, Any]]:
        fitting = []
        for job in jobs:
            if reason := why_too_large(job.spec, self.calibration):
                yield job, job.record_failure(NOT_ATTEMPTED + reason, "oom")
            else:
                fitting.append(job)
        yield from self._executor.map(
            fitting, lambda job, news: progress.advance(job.spec, news), self._stops
        )

    def _execute(self, specs: list[RunSpec], progress: Progress) -> None:
        folder, stops = self._folder, self._stops
        self._unanswered = specs
        hung, moved = self.calibration.hung, set[str]()
        jobs, waiting = [RunJob(spec, folder, hung) for spec in specs], False
        while jobs and not stops():
            taken = 0
            for job, answer in self._answers(jobs, progress):
                taken += answer is None
                if isinstance(answer, Interrupted) and stops():
                    continue
                if isinstance(answer, CrowdedWorker) and job.spec.info.run_id not in moved:
                    moved.add(job.spec.info.run_id)
                    log.warning("%s: %s It starts again.", job.spec.label, answer)
                    continue
                if isinstance(answer, WorkerDied | Interrupted):
                    answer = job.record_failure(str(answer) or "The worker was told to stop.")
                if isinstance(answer, BaseException):
                    raise answer
                if answer is not None:
                    if answer.error.startswith(HUNG):
                        hung.add(answer.method)
                    self._results[answer.run_id] = answer
                    self._shorter.add(answer)
                    curve = read_run(run_path(folder.root, answer.run_id))[1]
                    progress.finish(job.spec, answer, describe_latest(curve))
            jobs = [job for job in jobs if job.spec.info.run_id not in self._results]
            if taken and not waiting and not stops():
                log.warning("Another process took %d run(s). Waiting for it.", taken)
                waiting = True
            # Ask again only once there is something to find, since asking may cost a cluster job.
            while jobs and not stops() and all(folder.is_claimed(j.spec.info.run_id) for j in jobs):
                time.sleep(0.5)


def _calibrate(
    job: CalibrationJob, executor: Executor, stops: Stops, signals: list[int]
) -> Calibration:
    print(f"Measuring the speed of {executor.description}...", file=sys.stderr, flush=True)
    printed_at, latest = time.monotonic(), "starting"

    def show(job: CalibrationJob, news: ProgressUpdate) -> None:
        nonlocal printed_at, latest
        latest = news.text
        if time.monotonic() - printed_at >= _SECONDS_BETWEEN_LINES:
            print(f"  {news.text}", file=sys.stderr, flush=True)
            printed_at = time.monotonic()

    for _, answer in executor.map([job], show, stops):
        if isinstance(answer, Calibration):
            return answer
        if isinstance(answer, WorkerDied):
            raise ZobenchError(f"The model could not be tried on a worker. {answer}")
        if not isinstance(answer, Interrupted):
            raise answer
    if signals or not stops():
        raise Interrupted
    raise ZobenchError(
        f"The time ran out before any run, while the worker was {latest}. Give more time, or "
        "leave out what hangs."
    )

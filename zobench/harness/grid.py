"""Running a grid: plan it, skip what is done, and hand the rest to an executor."""

import logging
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from zobench.errors import ZobenchError
from zobench.executors.base import Executor, WorkerDied
from zobench.executors.context import Interrupted, noting_signals
from zobench.harness.calibration import Calibration, CalibrationJob
from zobench.harness.estimate import estimate_seconds
from zobench.harness.experiment import Experiment
from zobench.harness.inputs import Inputs
from zobench.harness.plan import Role, Settings, plan_runs
from zobench.harness.plan_text import grid_facts, plan_text
from zobench.harness.progress import Progress
from zobench.results.schema import RunInfo
from zobench.training.folder import OutputFolder
from zobench.training.job import RunJob
from zobench.training.run_spec import RunSpec

log = logging.getLogger(__name__)


@dataclass
class Outcome:
    """What a command did."""

    out: Path
    plan: str
    runs: list[RunInfo] = field(default_factory=list)
    """Every run of the grid, whether it was made now or earlier. Empty after a dry run."""

    @property
    def failed(self) -> list[RunInfo]:
        return [info for info in self.runs if info.status == "failed"]

    def table(self, format: str = "markdown", score: str = "best") -> str:
        """The leaderboard of these runs alone."""
        from zobench.results.api import table

        return table([self.out], format, score, run_ids=[info.run_id for info in self.runs])


def run_grid(experiment: Experiment, settings: Settings, role: Role, dry_run: bool) -> Outcome:
    inputs, executor = experiment.inputs, experiment.executor
    out, folder = experiment.out, experiment.folder
    if dry_run and executor.remote:
        count = sum(len(settings[m.name, s.task]) for s in inputs.setups for m in inputs.methods)
        device = f"{executor.description}; hardware and time are measured there when it starts"
        return Outcome(out, plan_text(experiment, {"runs": str(count), "device": device}))

    with noting_signals(signal.SIGINT, signal.SIGTERM) as signals:
        calibration = _calibrate(inputs, folder, executor, not dry_run, signals)
        specs = plan_runs(experiment.resolved, inputs, settings, calibration, role)
        stored = {spec.info.run_id: folder.result(spec.info.run_id) for spec in specs}
        results = {key: info for key, info in stored.items() if info and info.status != "failed"}
        pending = [spec for spec in specs if spec.info.run_id not in results]
        estimates = {spec.info.run_id: estimate_seconds(spec, calibration) for spec in pending}
        plan = plan_text(experiment, grid_facts(specs, estimates, calibration, executor))
        if dry_run:
            return Outcome(out, plan)
        print(plan, file=sys.stderr, flush=True)
        with Progress(estimates, executor.workers or 1) as progress:
            results |= _execute(pending, folder, executor, progress, lambda: len(signals))
    outcome = Outcome(out, plan, [results[spec.info.run_id] for spec in specs])
    _report_faults(specs, outcome)
    return outcome


def _calibrate(
    inputs: Inputs, folder: OutputFolder, executor: Executor, store: bool, signals: list[int]
) -> Calibration:
    setups = [setup for setup in inputs.setups if setup.seed == inputs.setups[0].seed]
    print(f"Measuring the speed of {executor.description}...", file=sys.stderr, flush=True)
    job = CalibrationJob(setups, folder, store)
    for _, answer in executor.map([job], lambda job, share: None, lambda: len(signals)):
        if isinstance(answer, Calibration):
            return answer
        if isinstance(answer, WorkerDied):
            raise ZobenchError(f"The model could not be tried on a worker. {answer}")
        raise answer
    raise Interrupted


def _execute(
    specs: list[RunSpec],
    folder: OutputFolder,
    executor: Executor,
    progress: Progress,
    stops: Callable[[], int],
) -> dict[str, RunInfo]:
    results: dict[str, RunInfo] = {}
    jobs, waiting = [RunJob(spec, folder) for spec in specs], False
    while jobs:
        for job, answer in executor.map(
            jobs, lambda job, share: progress.advance(job.spec, share), stops
        ):
            if isinstance(answer, Interrupted) and stops():
                continue
            if isinstance(answer, WorkerDied | Interrupted):
                answer = job.record_failure(str(answer) or "The worker was told to stop.")
            if isinstance(answer, BaseException):
                raise answer
            if answer is not None:
                results[answer.run_id] = answer
                progress.finish(job.spec, answer)
        jobs = [job for job in jobs if job.spec.info.run_id not in results]
        if jobs and not waiting and not stops():
            log.warning("Another process took %d run(s). Waiting for it to finish them.", len(jobs))
            waiting = True
        # Ask again only once there is something to find, since asking may cost a cluster job.
        while jobs and not stops() and all(folder.is_claimed(j.spec.info.run_id) for j in jobs):
            time.sleep(0.5)
        if jobs and stops():
            raise Interrupted
    return results


def _report_faults(specs: list[RunSpec], outcome: Outcome) -> None:
    for spec, info in zip(specs, outcome.runs, strict=True):
        if info.status != "done":
            print(f"{info.status}: {spec.label}: {info.error}", file=sys.stderr)
    if outcome.failed:
        print("The same command will retry the failed runs.", file=sys.stderr)

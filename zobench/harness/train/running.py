"""A short search for the rate, and then one run for as long as the time allows."""

import math
import shutil
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from zobench.budgets import BUDGETS, duration
from zobench.errors import UsageError, ZobenchError
from zobench.harness.costs.estimate import estimate_steps
from zobench.harness.experiment import open_experiment
from zobench.harness.export import export
from zobench.harness.grid import Grid, open_grid
from zobench.harness.plan import suite_settings
from zobench.harness.study.proposals import RUNG, Setting, at_rung, shortened_setting
from zobench.harness.study.scouting import scout
from zobench.harness.train.head import keep_as_result, with_fitted_head
from zobench.harness.train.layouts import Layout
from zobench.harness.train.setup import TASK, suites
from zobench.results import wording
from zobench.results.identity import conditions, without
from zobench.results.run import Run
from zobench.results.schema import Role, RunInfo
from zobench.results.trials import rates_of
from zobench.suites.reading import load_suite
from zobench.training.problem import Scores
from zobench.training.spec import RunSpec
from zobench.training.state.folder import OutputFolder

_EPOCHS, _MOST_EPOCHS = 5, 30
_LEAST_STEPS, _LEAST_SCOUTED_STEPS = 200, 4
_SCOUTED_RATES, _RUNGS_APART = 5, 2.5
_HEAD_SHARE, _SEARCH_SHARE = 0.15, 0.3
_SLACK, _MUCH_LONGER = 0.9, 4
_TOLERATED = 0.02  # of the loss


class Outcome(NamedTuple):
    info: RunInfo
    before: Scores
    after: Scores
    write: Callable[[Path], object]


def train_within(
    layout: Layout,
    model: str,
    method: str,
    keys: Mapping[str, Any],
    task: Mapping[str, Any],
    work: Path,
    within: float,
    deadline: float,
) -> Outcome:
    _say("data", f"{layout.rows:,} rows of {layout.description}")
    for resolved in suites(layout, model, method, keys, task, within):
        suite, fitted = resolved.suite, None
        form = f"LoRA on {suite.quantize} weights" if suite.quantize else suite.dtype
        _say("model", f"{model} in {form}, by {method}")
        if layout.has_classes:
            fitted = with_fitted_head(suite, work, _HEAD_SHARE * (deadline - time.monotonic()))
        if fitted:
            _say("head", "new, and fitted to the untrained model's features")
            # Probes of the head would drown those of the layers below it.
            start = {
                "model": str(fitted.folder),
                "freeze_patterns": [*suite.freeze_patterns, *fitted.names],
            }
            resolved = load_suite(resolved.source, resolved.changes | start)
        with open_experiment(resolved, suite.seeds, work, "inline", None) as experiment:
            assert experiment.inputs.model is not None
            exporting = 5 + experiment.inputs.model.weight_count / 2e7
            with open_grid(experiment, False, deadline - exporting) as grid:
                run = _Training(grid, keys, experiment.folder, within).run()
        if run is None:
            continue
        first, end = (Scores(*map(read, Scores._fields)) for read in (run.zero_shot, run.selected))
        if fitted and not end.dev_loss < first.dev_loss:
            _say("head", "training did no better, so the other weights stay as they were")
            return Outcome(run.info, fitted.before, first, partial(keep_as_result, fitted.folder))
        write = partial(
            export,
            work,
            run=run.info.run_id,
            method=method if ".py" in method else None,
            model=resolved.suite.model,
            adapter=bool(suite.quantize),
        )
        return Outcome(run.info, fitted.before if fitted else first, end, write)
    raise UsageError(
        f"{model} does not fit in this device's memory. Choose a smaller --model or, to train it "
        'in four bits, pip install "zobench[quantize]".'
    )


def _say(name: str, text: str) -> None:
    print(f"{name + ':':<8}{text}", file=sys.stderr, flush=True)


def _losses_by_rate(runs: list[Run]) -> dict[float, float]:
    """Where each ended on dev, over where it began."""
    return {
        run.info.hyperparameters.get("lr", 0): run.last("dev_loss") / run.zero_shot("dev_loss")
        if run.info.status == "done"
        else math.inf
        for run in runs
    }


class _Training:
    def __init__(
        self, grid: Grid, keys: Mapping[str, Any], folder: OutputFolder, within: float
    ) -> None:
        self._folder = folder
        self._grid, self._resolved, self._within = grid, grid.resolved, within
        (self._method,) = grid.inputs.methods
        self._cell = self._method.name, TASK
        (self._centre,) = suite_settings(grid.resolved.suite, [self._method])[self._cell]
        own = {key.rpartition(".")[2] for key in keys}
        self._kept, self._has_rate = own, "lr" in own or "lr" in self._method.fixed

    def run(self) -> Run | None:
        """None if memory does not hold this form of the model."""
        grid, suite = self._grid, self._resolved.suite
        if TASK not in grid.calibration.tasks:
            return None
        info = (sample := self._spec(self._centre, "run", 1e4)).info
        _say("rows", f"{wording.sample_sizes([info])} (train/dev/held out)")
        _say("device", grid.calibration.hardware)
        self._step = 1e4 / max(estimate_steps(sample, grid.calibration) or 1, 1)
        epochs = _MOST_EPOCHS if math.isfinite(grid.seconds_left()) else _EPOCHS
        self._longest = self._step * max(epochs * info.train_rows / suite.batch_size, _LEAST_STEPS)
        if begun := self._begun("run", min(self._longest, grid.seconds_left())):
            setting, limit = begun.hyperparameters, begun.limit
        else:
            setting, limit = self._setting_and_limit()
        spec = self._spec(setting, "run", limit)
        rates = wording.settings(setting, rates_of(setting))
        if not grid.carry_out([spec], f"Training for {duration(limit)} at {rates}"):
            raise ZobenchError("The time ran out before the end. The same command continues.")
        (run,) = grid.runs("run")
        if run.info.status == "failed":
            raise ZobenchError(f"Training failed: {run.info.error}")
        return None if run.info.status == "oom" else run

    def _setting_and_limit(self) -> tuple[Setting, float]:
        setting, scouted = (self._centre, None) if self._has_rate else self._scouted()
        limit = self._limit("run", self._longest, _SLACK * self._grid.seconds_left())
        # A longer run does best at a lower rate.
        rung = math.log(min(scouted / limit, 1) ** 0.25, RUNG) if scouted else 0
        setting = at_rung(self._method, setting, rung, self._resolved.suite) or setting
        return self._scheduled(setting, limit), limit

    def _scouted(self) -> tuple[Setting, float | None]:
        """With the seconds that it was scouted for, if they showed a gain."""
        grid, share = self._grid, _SEARCH_SHARE / _SCOUTED_RATES
        left = grid.seconds_left()
        begun = self._begun("scout", share * min(self._longest, left))
        limit = begun.limit if begun else self._limit("scout", share * self._longest, share * left)
        start = self._spec(
            self._scheduled(self._centre, limit), "scout", limit
        ).info.hyperparameters

        def goes_on() -> bool:
            losses = _losses_by_rate(grid.runs("scout"))
            is_open = min(losses.values()) > 1 + _TOLERATED or min(
                losses, key=losses.__getitem__
            ) == max(losses)
            return is_open and grid.seconds_left() >= (1 - _SEARCH_SHARE) * left

        if scout(grid, {self._cell: [start]}, [0], stride=_RUNGS_APART, has_time=goes_on) is None:
            raise ZobenchError("The time ran out during the search. Give a longer --within.")
        # So short a run shows a rate's noise sooner than its gain, so the highest of equals wins.
        losses = _losses_by_rate(runs := grid.runs("scout"))
        rate = max(r for r, loss in losses.items() if loss <= min(losses.values()) + _TOLERATED)
        best = next(run for run in runs if run.info.hyperparameters.get("lr", 0) == rate)
        has_gained = losses[rate] < 1 - _TOLERATED
        return self._centre | rates_of(best.info.hyperparameters), limit if has_gained else None

    def _begun(self, role: Role, seconds: float) -> RunInfo | None:
        """A run that an interrupted command has left, unless ``seconds`` allow a far longer one."""
        ours = self._spec(self._centre, role, 1).info

        def facts(info: RunInfo) -> tuple[Any, ...]:
            rates = rates_of(info.hyperparameters) if self._has_rate else None
            return without(conditions(info), {"limit"}), info.role, info.method, rates

        alike = [run.info for run in self._grid.stored if facts(run.info) == facts(ours)]
        kept = (info for info in alike if info.limit * _MUCH_LONGER > seconds - self._around(role))
        return max(kept, key=lambda info: info.limit, default=None)

    def _around(self, role: Role) -> float:
        """The seconds that a run takes besides its steps, which alone can exceed their estimate."""
        grid, short = self._grid, self._spec(self._centre, role, 10 * self._step)
        return (grid.estimated_seconds([short]) - short.info.limit) * max(grid.pace, 1)

    def _limit(self, role: Role, longest: float, available: float) -> float:
        """The seconds of steps in a run that may take ``available`` in all."""
        around, least = self._around(role), _LEAST_SCOUTED_STEPS * self._step
        # A trial may exceed its share of the time, but the run has only what is left.
        room = max(available - around, min(least, available) if role == "scout" else 0)
        if (limit := min(max(longest, least), room)) < least / 2:
            spent = self._within - self._grid.seconds_left()
            needed = (least + around) * _SCOUTED_RATES / _SEARCH_SHARE + 60 + 2 * spent
            # The machine may have been busy, so the next attempt measures it again.
            shutil.rmtree(self._folder.calibrations, ignore_errors=True)
            raise UsageError(
                "That is too short for this model and file here. "
                f"Give --within {math.ceil(needed / 60)}m."
            )
        return BUDGETS["wallclock"].rounded(limit)

    def _scheduled(self, setting: Setting, limit: float) -> Setting:
        share = limit / self._step / self._resolved.suite.steps
        return shortened_setting(self._method.name, setting, share, self._kept)

    def _spec(self, setting: Setting, role: Role, limit: float) -> RunSpec:
        resolved, once = self._resolved, {"evaluations": 1} if role == "scout" else {}
        suite = load_suite(resolved.source, resolved.changes | {"limit": limit} | once).suite
        self._grid.resolved = replace(resolved, suite=suite)
        return self._grid.plan({self._cell: [setting]}, suite.seeds, role)[0]

"""Progress on standard error: a live bar on a terminal, an occasional line anywhere else."""

import logging
import sys
import time
from collections.abc import Iterable, Mapping
from typing import Any, Self

from rich import progress as rich
from rich.console import Console

from zobench.budgets import duration
from zobench.executors.context import ProgressUpdate
from zobench.results import wording
from zobench.results.run import group_by
from zobench.results.schema import RunInfo
from zobench.training.spec import RunSpec

log = logging.getLogger(__name__)
LINE_SECONDS = 60.0
_FINISHED_SECONDS = 15.0


class Progress:
    def __init__(
        self, estimates: Mapping[str, float | None], workers: int, labels: Mapping[str, str]
    ) -> None:
        """``estimates`` has the expected seconds of each run to do. Both go by a run's id."""
        self._labels = labels
        self._weights = {run_id: seconds or 1.0 for run_id, seconds in estimates.items()}
        self._shares: dict[str, float] = {}
        self._resumed = 0.0
        self._finished, self._workers = 0, workers
        self._warned: set[str] = set()
        self._start = self._printed_at = time.monotonic()
        # Redrawn only when there is news: a timer thread would take time from a timed run.
        self._bar = rich.Progress(
            rich.BarColumn(),
            rich.TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            disable=not sys.stderr.isatty(),
        )
        self._task = self._bar.add_task("starting", total=sum(self._weights.values()))

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *exception: Any) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def advance(self, spec: RunSpec, news: ProgressUpdate) -> None:
        run_id, facts = spec.info.run_id, [news.text]
        if news.share_done is not None:
            # Work from before an interruption says nothing about the pace since.
            unseen = max(news.share_resumed - self._shares.get(run_id, 0.0), 0.0)
            self._resumed += self._weights[run_id] * unseen
            self._shares[run_id] = news.share_done
            facts = [f"{news.share_done:.0%}", news.text, f"about {self._time_left()} left"]
        line = self._line(spec, facts)
        self._bar.update(self._task, description=line, completed=self._done(), refresh=True)
        if self._bar.disable and time.monotonic() - self._printed_at >= LINE_SECONDS:
            self._print(line)

    def finish(self, spec: RunSpec, info: RunInfo, latest: str) -> None:
        self._shares[info.run_id] = 1.0
        self._finished += 1
        flag = " (disturbed by other load)" if info.disturbed else ""
        left = f"about {self._time_left()} left" if self._finished < len(self._weights) else ""
        line = self._line(spec, [info.status + flag, latest, left])
        # Tuning is meant to reach rates that diverge.
        usual = info.status == "done" or (info.status == "diverged" and info.is_trial)
        is_due = time.monotonic() - self._printed_at >= _FINISHED_SECONDS
        if is_due or flag or not usual or not left:
            self._print(line)
        self._bar.update(self._task, description=line, completed=self._done(), refresh=True)
        for warning in info.warnings:
            if warning not in self._warned and warning not in spec.info.warnings:
                self._warned.add(warning)
                log.warning("%s: %s", spec.label, warning)

    @property
    def share_worked(self) -> float:
        """The share of the expected seconds that has been worked off since this began."""
        return (self._done() - self._resumed) / sum(self._weights.values())

    def _print(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)
        self._printed_at = time.monotonic()

    def _line(self, spec: RunSpec, facts: list[str]) -> str:
        count, label = f"[{self._finished}/{len(self._weights)}]", self._labels[spec.info.run_id]
        return f"{count} {label}: {', '.join(filter(None, facts))}"

    def _done(self) -> float:
        return sum(self._weights[run_id] * share for run_id, share in self._shares.items())

    def _time_left(self) -> str:
        total, done = sum(self._weights.values()), self._done()
        # The plan's pace counts as a twentieth of the work, and the observed pace takes over.
        prior = total / 20
        seconds = time.monotonic() - self._start + prior / self._workers
        pace = seconds / (done - self._resumed + prior)
        return duration(max(total - done, 0) * pace)


def labels_of(specs: Iterable[RunSpec]) -> dict[str, str]:
    """By run id. Where a method runs with several settings, they say what differs."""
    labels = {}
    for own in group_by(specs, lambda spec: (spec.info.task, spec.info.method)).values():
        keys = wording.differing_keys([spec.info.hyperparameters for spec in own])
        for spec in own:
            setting = wording.settings(spec.info.hyperparameters, keys)
            labels[spec.info.run_id] = f"{spec.label} ({setting})" if keys else spec.label
    return labels

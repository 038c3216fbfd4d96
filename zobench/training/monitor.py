"""Observing a run while it goes on. All of this happens off the clock, and changes nothing."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from zobench.results.schema import Evaluation, RunInfo
from zobench.results.store import load_writer, write_run
from zobench.training.batches import AdaptiveBatchSize, BatchLoss
from zobench.training.state.folder import OutputFolder
from zobench.training.trackers import Tracker, open_tracker
from zobench.training.trainer import Trainer


class Monitor:
    """Keeps the curve so far where `table --unfinished` finds it, and feeds the tracker."""

    def __init__(self, info: RunInfo, folder: OutputFolder, track: str | None) -> None:
        self._info, self._root = dataclasses.replace(info, status="unfinished"), folder.root
        self._track = track
        self._tracker: Tracker | None = None
        load_writer()  # or a worker's first run would have it in its peak memory

    def evaluated(self, curve: Sequence[Evaluation]) -> None:
        if not self._track:
            return
        with self._guarded():
            self._tracker = self._tracker or open_tracker(self._track, self._info, self._root)
            self._tracker.log(curve[-1].step, _figures(curve[-1]))

    def snapshot(self, curve: Sequence[Evaluation]) -> None:
        write_run(self._root, self._info, curve)

    def close(self) -> None:
        if self._tracker is not None:
            with self._guarded():
                self._tracker.close()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a run is worth more than its log
            message = f"Logging to {self._track or 'the tracker'} stopped: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
            self._track = None


def describe_latest(curve: Sequence[Evaluation]) -> str:
    """Dev figures only, so that watching a run gives nothing of the test set away."""
    row = next((row for row in reversed(curve) if math.isfinite(row.dev_loss)), None)
    if row is None:
        return ""
    score = f", score {100 * row.dev_score:.1f}" if math.isfinite(row.dev_score) else ""
    return f"dev loss {row.dev_loss:.4g}{score}"


def _figures(row: Evaluation) -> dict[str, float]:
    figures = dataclasses.asdict(row)
    figures |= figures.pop("diagnostics")
    del figures["step"], figures["selected"]
    return {name: value for name, value in figures.items() if math.isfinite(value)}


def momentum_alignment(trainer: Trainer) -> dict[str, float]:
    """The squared cosine between the momentum and the training set's true gradient."""
    params = list(trainer.problem.parameters.values())
    state = getattr(trainer.optimizer, "state", {})
    if not all("momentum" in state.get(p, {}) for p in params):
        return {}
    everything = range(trainer.problem.train_size)
    split = AdaptiveBatchSize(trainer.micro_batch.size)
    BatchLoss.on(trainer.problem, everything, split).backward()
    dot = momentum_square = gradient_square = 0.0
    for p in params:
        momentum = state[p]["momentum"].double()
        momentum_square += float(momentum.square().sum())
        if p.grad is not None:
            dot += float((momentum * p.grad).sum())
            gradient_square += float(p.grad.double().square().sum())
        p.grad = None
    scale = momentum_square * gradient_square
    return {"cos2_momentum": dot * dot / scale} if scale else {}

"""What a study's runs cost besides their steps."""

import tempfile

import zobench
from zobench.results.store import load_results

from .workloads import Timing

_KEYS = {"tasks": "toy-topic", "seeds": 0, "budget": "steps", "limit": 4, "evaluations": 1}
_KEYS |= {"executor": "inline", "methods": "mezo,conmezo,lozo,hizoo"}


class Runs(Timing):
    """Short runs of four methods, whose time is mostly not in their steps."""

    repeat, timeout = 2, 300

    def setup(self):
        self.time_four_runs()

    def time_four_runs(self):
        with tempfile.TemporaryDirectory() as out:
            zobench.run(out=out, **_KEYS)


class Worker:
    timeout = 300

    def track_spread_of_peaks(self):
        """In whole tenths, among four seeds of one method."""
        with tempfile.TemporaryDirectory() as out:
            runs = zobench.run(out=out, **_KEYS | {"methods": "mezo", "seeds": "0-3"}).runs
        peaks = [info.peak_memory_bytes for info in runs]
        return int(10 * (max(peaks) / min(peaks) - 1))

    track_spread_of_peaks.unit = "tenths"


class Study:
    timeout = 300

    def track_evaluations_per_hundred_steps(self):
        """Evaluations are nearly all of the time that a study does not spend on steps."""
        keys = {"tasks": "toy-topic", "methods": "mezo", "seeds": "0-4", "executor": "inline"}
        keys |= {"evaluations": 8, "dev_size": 16, "test_size": 16}
        with tempfile.TemporaryDirectory() as out:
            zobench.compare(within="1h", budget="steps", limit=16, out=out, **keys)
            steps = load_results([out]).groupby("run_id").step
        return round(100 * steps.size().sum() / steps.max().sum())

    track_evaluations_per_hundred_steps.unit = "evaluations"


class OneLayer(Timing):
    """Steps along one of sixteen equal layers, as a plugin would take them."""

    def setup(self):
        import torch

        class ByLayer(zobench.ZOEstimator):
            def advance(self, closure, anchor):
                z = self.noise() * self.only(self.layers[self.steps % 16])
                self.descend(self.slope(closure, z) * z)

        named = {f"layers.{n}.weight": torch.ones(512, 512, requires_grad=True) for n in range(16)}
        self.optimizer = ByLayer(named.items())
        self.time_a_cycle()

    def time_a_cycle(self):
        for _ in range(16):
            self.optimizer.step(lambda: 1.0)

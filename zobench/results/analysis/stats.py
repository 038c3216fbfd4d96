"""Means over seeds with intervals that hold their level for as few as two seeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zobench.results.schema import NAN

LEVEL = 0.95

BySeed = Mapping[int, float]


@dataclass(frozen=True)
class Estimate:
    """What cannot be estimated, such as the spread of one seed, is NaN."""

    mean: float = NAN
    std: float = NAN
    low: float = NAN
    high: float = NAN
    seeds: int = 0

    def within(self, least: float, most: float) -> "Estimate":
        """With the interval cut to the values that are possible."""
        low, high = np.clip([self.low, self.high], least, most).tolist()
        return replace(self, low=low, high=high)


def estimate(tasks: Sequence[BySeed], level: float = LEVEL) -> Estimate:
    """The mean over tasks of the mean over seeds, with Welch and Satterthwaite's t interval."""
    if not tasks or not all(tasks):
        return Estimate()
    samples = [np.sort(np.fromiter(task.values(), float)) for task in tasks]
    counts = np.array([len(sample) for sample in samples])
    seeds = int(counts.min())
    # A diverging objective overflows long before it is infinite.
    with np.errstate(over="ignore", invalid="ignore"):
        mean = float(np.mean([sample.mean() for sample in samples]))
        if seeds < 2 or not math.isfinite(mean):
            return Estimate(mean, seeds=seeds)
        averages = [sum(task[seed] for task in tasks) / len(tasks) for seed in shared_seeds(tasks)]
        std = float(np.std(averages, ddof=1)) if len(averages) > 1 else NAN
        variances = np.array([_variance_of_mean(sample) for sample in samples])
    total, margin = variances.sum(), 0.0
    if not math.isfinite(total):
        return Estimate(mean, seeds=seeds)
    if total > 0:
        from scipy.special import stdtrit

        freedom = 1 / ((variances / total) ** 2 / (counts - 1)).sum()
        margin = float(stdtrit(freedom, (1 + level) / 2)) * math.sqrt(total) / len(tasks)
    return Estimate(mean, std, mean - margin, mean + margin, seeds)


def paired_difference(
    ours: Sequence[BySeed], theirs: Sequence[BySeed], level: float = LEVEL
) -> Estimate:
    """Ours minus theirs, seed by seed, over the seeds that both have on each task."""
    pairs = zip(ours, theirs, strict=True)
    return estimate(
        [{seed: a[seed] - b[seed] for seed in shared_seeds([a, b])} for a, b in pairs], level
    )


def shared_seeds(tasks: Sequence[BySeed]) -> list[int]:
    return sorted(set(tasks[0]).intersection(*tasks[1:]))


def _variance_of_mean(sample: np.ndarray) -> float:
    # Measured from the first, so that equal values have a variance of exactly 0.
    return float((sample - sample[0]).var(ddof=1)) / len(sample)

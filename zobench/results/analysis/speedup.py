"""How many times as fast as the baseline a method is, with an interval.

A method's curve is its mean over seeds. Where it was run at several rates, each point of the curve
is taken from the rate that is best on dev there, as if it had been tuned for that length. The
speed-up is the baseline's cost over the method's, averaged on a log scale over results that both
reach. All of that is repeated on resampled seeds.
docs/reference/speed-up.md has the measured coverage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from zobench.results.analysis.stats import LEVEL
from zobench.results.measure import Scale
from zobench.results.run import Run
from zobench.results.schema import NAN
from zobench.results.trials import rates_of

LEAST_SEEDS = 3
_RESAMPLES = 1000
_POINTS = 32  # of a curve, after its start
_TARGETS = (np.arange(9) + 0.5) / 9
# Standard deviations of a log speed-up that no seed shows: the best rate lies between two that
# were run, and a price is a measurement.
_RATE_GRID_ERROR = _PRICE_ERROR = 0.025


@dataclass(frozen=True)
class Speedup:
    value: float = NAN
    low: float = NAN
    high: float = NAN
    seeds: int = 0
    covers_rate: bool = False
    """Both methods' rates were chosen again in each resample."""
    shortfall: float = 0.0
    """How far the method's best result lies behind the baseline's, if it clearly does. A merit."""
    why_none: str = ""


@dataclass(frozen=True)
class Curves:
    """One method on one task. Arrays are settings by seeds by points, and higher is better."""

    seeds: list[int]
    dev: np.ndarray
    test: np.ndarray
    has_rates: bool
    is_priced: bool

    def tuned(self, seeds: list[int]) -> np.ndarray:
        """The best result so far at each point: on these seeds, and then on each resample."""
        own = [self.seeds.index(seed) for seed in seeds]
        dev, test = (_weights(len(seeds)) @ each[:, own] for each in (self.dev, self.test))
        chosen = np.take_along_axis(test, dev.argmax(axis=0)[None], axis=0)[0]
        return np.maximum.accumulate(chosen, axis=1)


@dataclass(frozen=True)
class Axes:
    """What the curves of one task have in common."""

    cost: str
    end: float
    result: str
    scale: Scale
    starts: dict[int, Run]
    """For each seed, a run that was evaluated at step 0."""


def curves_of(settings: Sequence[Sequence[Run]], axes: Axes) -> Curves | None:
    """``settings`` has the runs of the table's setting, and then those of its neighbours."""
    own, *others = (
        {run.info.seed: run for run in runs if run.info.status != "unfinished"} for runs in settings
    )
    seeds = own.keys() & axes.starts.keys()
    # A study that ran out of time has its last seeds at some rates only.
    for nearest in sorted(others, key=len, reverse=True)[:2]:
        if 2 * len(seeds & nearest.keys()) >= len(seeds):
            seeds &= nearest.keys()
    if not seeds:
        return None
    whole = [own, *(runs for runs in others if seeds <= runs.keys())]
    dev, test = (
        np.array([[_merits(runs[s], column, axes) for s in sorted(seeds)] for runs in whole])
        for column in (axes.scale.dev_column, axes.result)
    )
    infos = [next(iter(runs.values())).info for runs in whole]
    has_rates = len({repr(rates_of(info.hyperparameters)) for info in infos}) > 1
    return Curves(sorted(seeds), dev, test, has_rates, bool(infos[0].price))


def speedup(pairs: Sequence[tuple[Curves, Curves]], target: float | None = None) -> Speedup:
    """The geometric mean over tasks, each with the method's curves and the baseline's.

    ``target`` is a merit. Without it, results that both reach are taken.
    """
    logs, shortfalls, counts = [], [], []
    for ours, theirs in pairs:
        if not (seeds := sorted(set(ours.seeds) & set(theirs.seeds))):
            return Speedup(why_none="it shares no seed with the baseline")
        first, second = ours.tuned(seeds), theirs.tuned(seeds)
        if target is not None and (why := _why_unreachable(first[0], second[0], target)):
            return Speedup(why_none=why)
        if second[0, -1] <= second[0, 0]:
            return Speedup(why_none="the baseline never improved on its start")
        logs.append(_log_speedups(first, second, target))
        shortfalls.append(second[:, -1] - first[:, -1])
        counts.append(len(seeds))
    covers_rate = all(each.has_rates for pair in pairs for each in pair)
    unseen = math.hypot(_RATE_GRID_ERROR * covers_rate, _PRICE_ERROR * pairs[0][0].is_priced)
    with np.errstate(invalid="ignore"):
        mean = np.mean(logs, axis=0)
    low, high = _interval(mean[0], mean[1:], min(counts), unseen)
    behind = np.mean(shortfalls, axis=0)
    shortfall = float(behind[0]) if np.quantile(behind[1:], (1 - LEVEL) / 2) > 0 else 0.0
    return Speedup(math.exp(mean[0]), low, high, min(counts), covers_rate, shortfall)


def _merits(run: Run, column: str, axes: Axes) -> np.ndarray:
    """At evenly spaced costs. A run that broke down or failed has gained nothing."""
    from scipy.interpolate import PchipInterpolator

    known = np.isfinite(run.curve[column])
    merits = axes.scale.merit(run.curve[column][known])
    costs, places = np.unique(run.curve[axes.cost][known], return_index=True)
    if run.info.status != "done" or len(costs) < 2:
        start = axes.scale.merit(np.array([axes.starts[run.info.seed].zero_shot(column)]))
        return np.full(_POINTS + 1, np.nan_to_num(np.r_[start, merits]).min())
    # Straight lines between a few evaluations would cut a curve's bend, and overstate early costs.
    return PchipInterpolator(costs, merits[places])(
        np.linspace(0, axes.end, _POINTS + 1).clip(costs[0], costs[-1])
    )


def _why_unreachable(ours: np.ndarray, theirs: np.ndarray, target: float) -> str:
    if target <= max(ours[0], theirs[0]):
        return "the target is met before any training"
    if theirs[-1] < target:
        return "the baseline does not reach the target"
    return "it does not reach the target" if ours[-1] < target else ""


def _log_speedups(ours: np.ndarray, theirs: np.ndarray, target: float | None) -> np.ndarray:
    """One for each row. Minus infinity where ours gets nowhere, and NaN where neither does."""
    start, hardest = np.maximum(ours[:, 0], theirs[:, 0]), np.minimum(ours[:, -1], theirs[:, -1])
    if target is None:
        # From a quarter of the faster one's run, so that first steps do not decide; but at least
        # the second half of the slower one's.
        quarter, half = _POINTS // 4, _POINTS // 2
        easiest = np.minimum(
            np.maximum(ours[:, quarter], theirs[:, quarter]),
            np.minimum(ours[:, half], theirs[:, half]),
        )
        easiest = np.maximum(easiest, start + (hardest - start) / 4)
        # Where one has made no progress, just beyond the start.
        least = (start + 1e-12 * (1 + abs(start)))[:, None]
        targets = np.maximum(easiest[:, None] + (hardest - easiest)[:, None] * _TARGETS, least)
    else:
        targets = np.full((len(ours), 1), target)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (np.log(_costs(theirs, targets)) - np.log(_costs(ours, targets))).mean(axis=1)


def _costs(curves: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Where each rising curve first meets each of its targets, in points. Infinite if never."""
    slack = 1e-13 * (1 + abs(targets))  # equal means can differ in their last bits
    after = (curves[:, None] < (targets - slack)[..., None]).sum(axis=2)
    index = after.clip(1, _POINTS)
    below, above = (np.take_along_axis(curves, at, axis=1) for at in (index - 1, index))
    share = ((targets - below) / np.maximum(above - below, 1e-300)).clip(0, 1)
    return np.where(after > _POINTS, np.inf, index - 1 + share)


def _interval(
    centre: float, resampled: np.ndarray, seeds: int, unseen: float
) -> tuple[float, float]:
    """Percentiles, stretched for few seeds as Student's t stretches a normal interval."""
    from scipy.special import ndtri, stdtrit

    resampled, upper = resampled[~np.isnan(resampled)], (1 + LEVEL) / 2
    if seeds < LEAST_SEEDS or not len(resampled):
        return NAN, NAN
    low, high = np.quantile(resampled, [1 - upper, upper], method="nearest").tolist()
    if not math.isfinite(centre):
        return math.exp(low), math.exp(high)
    stretch = math.sqrt(seeds / (seeds - 1)) * stdtrit(seeds - 1, upper) / ndtri(upper)
    below, above = (
        math.hypot(stretch * max(reach, 0), ndtri(upper) * unseen)
        for reach in (centre - low, high - centre)
    )
    return math.exp(centre - below), math.exp(centre + above)


@lru_cache(maxsize=8)
def _weights(seeds: int) -> np.ndarray:
    """Each seed's share of a mean: equal in the first row, and then by resampling."""
    # NumPy freezes RandomState's stream, so a table comes out the same under every version.
    drawn = np.random.RandomState(0).multinomial(seeds, [1 / seeds] * seeds, _RESAMPLES)
    return np.vstack([np.ones(seeds), drawn]) / seeds

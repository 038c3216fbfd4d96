"""Which methods are shown to be behind the best, or level with it, at a known error rate.

Every method challenges every other with a one-sided paired t-test, so no spreads are pooled and
whoever leads was provided for. The error rate is divided among the challengers and among the
looks, and Hommel's procedure takes care of one challenger's several rivals.
docs/reference/verdicts.md has the simulated error rates and power.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Literal

import numpy as np

from zobench.results.analysis.stats import BySeed

Verdict = Literal["best", "behind", "level", "undecided"]

ERROR_RATE = 0.05
LOOKS = {
    **{3: 0.03, 5: 0.12, 7: 0.12, 10: 0.46, 14: 0.12, 20: 0.06, 28: 0.03, 40: 0.02, 56: 0.01},
    **{80: 0.008, 112: 0.006, 160: 0.005, 224: 0.004, 320: 0.003, 448: 0.002, 640: 0.002},
}
"""The numbers of paired seeds at which tests are made, and each one's share of the error rate."""
# A t-test is too bold on skewed scores, where few seeds often understate the spread. These two
# hold it back: no challenger gets more than a sixteenth of the error rate, and a pair's variance
# below the contenders' median is raised as if two more seeds had shown that median.
_LEAST_CHALLENGERS = 16
_TYPICAL_SEEDS = 2
_CONTENDING_P = 0.025  # a method contends if no other leads it with a p-value below this

_SIZES, _SHARES = np.array(list(LOOKS)), np.array(list(LOOKS.values()))


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    more_seeds: float = math.nan
    """For ``undecided``, about how many would settle it. Infinite if no look would."""


def next_look(seeds: int) -> int | None:
    return next((size for size in LOOKS if size > seeds), None)


def judge(
    results: Sequence[BySeed],
    margin: float,
    resolution: float = 0.0,
    preference: Sequence[int] | None = None,
) -> list[Judgement]:
    """One judgement for each method's finite results, of which higher is better.

    Seeds count in ascending order, so that later ones leave the earlier looks as they were.
    ``resolution`` is the least step of a result. The first in ``preference`` that is not behind
    is the best; by default that is the highest mean.
    """
    pairs = _Pairs(results, resolution)
    share = ERROR_RATE / max(len(results), _LEAST_CHALLENGERS)
    # What early seeds showed does not stand if later ones have reversed it.
    beats = _hommel(pairs.p_of_lead_above(0.0), share) & (pairs.lead > 0)
    if preference is None:
        preference = sorted(range(len(results)), key=lambda index: -fmean(results[index].values()))
    # A method that cannot be the best, as after a divergence, puts no other behind.
    behind = beats[list(preference)].any(axis=0)
    leader = next((index for index in preference if not behind[index]), preference[0])
    behind[leader] = False

    # A margin is often far smaller than the spread, so that a lucky start alone could show it.
    doubt = np.maximum(pairs.p_of_lead_above(-margin), pairs.p_on_all_seeds(-margin))
    level = (doubt <= ERROR_RATE)[:, leader]
    more = pairs.seeds_to_settle(leader, margin, share / max(int((~behind).sum()) - 1, 1))

    def judgement(index: int) -> Judgement:
        if index == leader:
            return Judgement("best")
        if behind[index] or level[index]:
            return Judgement("behind" if behind[index] else "level")
        return Judgement("undecided", float(more[index]))

    return [judgement(index) for index in range(len(results))]


class _Pairs:
    """Row minus column, for every two methods, on the seeds that both have."""

    def __init__(self, results: Sequence[BySeed], resolution: float) -> None:
        seeds = sorted({seed for each in results for seed in each})
        values = np.array([[each.get(seed, np.nan) for seed in seeds] for each in results])
        gaps = values[:, None] - values[None]
        gaps = np.take_along_axis(gaps, np.isnan(gaps).argsort(axis=-1, kind="stable"), axis=-1)
        self.count = (~np.isnan(gaps)).sum(axis=-1)
        self._sizes = _SIZES[self.count.max() >= _SIZES]
        # Each look's seeds, and then all of them.
        looks = np.broadcast_to(self._sizes, (*self.count.shape, len(self._sizes)))
        ends = np.concatenate([looks, self.count[..., None]], axis=-1)
        # Measured from the first gap, so that equal gaps have a variance of exactly 0.
        centred, last = gaps - gaps[..., :1], np.maximum(ends - 1, 0)
        sums, squares = (np.take_along_axis(x.cumsum(-1), last, -1) for x in (centred, centred**2))
        with np.errstate(all="ignore"):
            means = gaps[..., :1] + sums / ends
            variances = (squares - sums**2 / ends) / (ends - 1)
            typical = _typical_variance(means, variances, ends)
            raised = ((ends - 1) * variances + _TYPICAL_SEEDS * typical) / (
                ends - 1 + _TYPICAL_SEEDS
            )
        variances = np.maximum(np.fmax(variances, raised), resolution**2 / 4)
        self._means, self._variances = means[..., :-1], variances[..., :-1]
        self.lead, self._variance = means[..., -1], variances[..., -1]

    def p_of_lead_above(self, bound: float) -> np.ndarray:
        """The p-values of "the row leads by more than ``bound``", valid over all looks."""
        p = _p_value(self._means - bound, self._variances, self._sizes)
        return (p / _SHARES[: len(self._sizes)]).min(axis=-1, initial=np.inf)

    def p_on_all_seeds(self, bound: float) -> np.ndarray:
        """The same as if this were the only look."""
        return _p_value(self.lead - bound, self._variance, self.count)

    def seeds_to_settle(self, leader: int, margin: float, threshold: float) -> np.ndarray:
        """For each rival, until the look that would decide if gap and spread stayed as they are."""
        seeds, lead, variance = (
            x[leader, :, None] for x in (self.count, self.lead, self._variance)
        )
        behind = _p_value(lead, variance, _SIZES) <= threshold * _SHARES
        level = _p_value(margin - lead, variance, _SIZES) <= ERROR_RATE * _SHARES
        decides = (behind | level | (seeds < 2)) & (seeds < _SIZES)
        return np.where(decides, _SIZES - seeds, np.inf).min(axis=1)


def _typical_variance(means: np.ndarray, variances: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """At each look, the median over pairs of contenders, and NaN if there are none.

    The spread of a method that plainly trails must not hide a lead among steadier ones.
    """
    contends = _p_value(means, variances, seeds).min(axis=0) > _CONTENDING_P
    known = np.where(contends[:, None] & contends[None], variances, np.nan)
    return _median_of_known(known[~np.eye(len(means), dtype=bool)])


def _median_of_known(values: np.ndarray) -> np.ndarray:
    """Of each column, without its NaNs. NumPy's nanmedian would take most of a judgement's time."""
    ordered, known = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    columns = np.arange(values.shape[1])
    return (ordered[(known - 1) // 2, columns] + ordered[known // 2, columns]) / 2


def _p_value(mean: np.ndarray, variance: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Student's one-sided test of a positive mean. 1 where it cannot succeed."""
    from scipy.special import stdtr

    with np.errstate(all="ignore"):
        t = mean * np.sqrt(seeds / variance)
    # Below 1.5, no share of the error rate is met.
    return stdtr(seeds - 1, -t, out=np.ones(t.shape), where=t > 1.5)


def _hommel(p: np.ndarray, error_rate: float) -> np.ndarray:
    """Which hypotheses of each row are rejected. The diagonal holds none."""
    p = np.where(np.eye(len(p), dtype=bool), np.inf, p)
    ordered = np.sort(p, axis=1)[:, :-1]
    # The most hypotheses that Simes's test can let stand together.
    sizes = np.arange(1, len(p))[:, None]
    ranks = np.arange(1, len(p)) - (len(p) - 1 - sizes)
    stands = (ordered[:, None] > ranks * error_rate / sizes) | (ranks < 1)
    standing = (stands.all(axis=2) * sizes.T).max(axis=1).clip(min=1)
    return p <= (error_rate / standing)[:, None]

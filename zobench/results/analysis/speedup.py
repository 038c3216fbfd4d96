"""How many times as fast as the baseline a method is, read off the baseline's results.

A run's level is its mean merit over the last half of its budget. The baseline's levels at the whole
budget, a half and a quarter make a ruler, on which a method's level shows the budget that the
baseline needs for it. docs/reference/speed-up.md has the method and its measured coverage.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist, fmean
from typing import NamedTuple

import numpy as np

from zobench.results.analysis.stats import LEVEL, BySeed, estimate, shared_seeds
from zobench.results.measure import Scale
from zobench.results.run import Run
from zobench.results.schema import NAN
from zobench.results.trials import on_an_edge

LEAST_SEEDS = 3
RULER = (1.0, 0.5, 0.25)
"""The shares of the budget at which the baseline is run."""
NO_GAIN = "the baseline is not shown to gain from a longer run"
_LEAST_SHARE = 1e-3
_KEEPS_UP, _CLEARLY_FASTER = 0.8, 1.3
_HIGHEST, _LOWEST = math.log(1.5), math.log(1 / 6)  # how far the ruler is extended
# Standard deviations of a log speed-up that no seed shows: that of a rate that was scouted on one
# seed, and that of a price.
_RATE_ERROR, _PRICE_ERROR = 0.12, 0.025


@dataclass(frozen=True)
class Speedup:
    logs: Sequence[BySeed] = ()
    """For each task, what each seed makes of the logarithm. Their mean is the estimate."""
    unseen: float = 0.0
    """The standard deviation of the errors that all seeds share."""
    bounds: frozenset[str] = frozenset()
    """``lower`` or ``upper``, if a task lies beyond the ruler and gives only such a bound."""
    gain: float = NAN
    """The baseline's merit for each unit of the logarithm of its budget."""
    share: float = 1.0
    """Of the budget, at which the method is best read."""
    baseline_share: float = 1.0
    """Of the budget, at which the baseline has the result that the two are compared for."""
    from_curves: bool = False
    """The start of a run stood in for a shorter one."""
    why_none: str = ""

    @cached_property
    def value(self) -> float:
        return math.exp(estimate(self.logs).mean)

    @cached_property
    def low(self) -> float:
        return self.interval()[0]

    @cached_property
    def high(self) -> float:
        return self.interval()[1]

    @property
    def seeds(self) -> int:
        return min(map(len, self.logs), default=0)

    def reaches(self, level: float = LEVEL) -> tuple[float, float]:
        """Half the interval of the logarithm: from the seeds, and from what they all share."""
        found = estimate(self.logs, level)
        return found.high - found.mean, NormalDist().inv_cdf((1 + level) / 2) * self.unseen

    def interval(self, level: float = LEVEL) -> tuple[float, float]:
        if self.seeds < LEAST_SEEDS:
            return NAN, NAN
        factor = math.exp(min(math.hypot(*self.reaches(level)), 100))
        low = 0.0 if "upper" in self.bounds else self.value / factor
        return low, math.inf if "lower" in self.bounds else self.value * factor


class Levels(NamedTuple):
    """What runs of one length reach."""

    merits: BySeed
    scouts: int
    """How many seeds chose their rate."""
    from_curves: bool


@dataclass
class Lengths:
    """One row on one task, at any share of the budget."""

    settings: Sequence[Sequence[Run]]
    """The table's runs, and then those of each other rate or length."""
    column: str
    scale: Scale
    starts: Mapping[int, Run]
    """For each seed, a run that was evaluated at step 0."""
    _found: dict[float, Levels] = field(default_factory=dict)

    def at(self, share: float) -> Levels:
        """From runs of that length, or from the start of longer ones at the best rate on dev."""
        if share not in self._found:
            self._found[share] = self._levels(share)
        return self._found[share]

    def _levels(self, share: float) -> Levels:
        own, *others = self.settings
        tuned = [runs for runs in others if share <= runs[0].info.share < 1]
        longer = [
            runs for runs in others if runs[0].info.share == 1 and len(runs) >= 0.8 * len(own)
        ]
        if tuned := [runs for runs in tuned if not on_an_edge(runs[0].info)]:
            runs = min(tuned, key=lambda runs: (runs[0].info.share, -len(runs)))
        elif longer and share < 1:
            dev = [self._merits(runs, self.scale.dev_column, share) for runs in (own, *longer)]
            seeds = shared_seeds(dev)
            runs = (own, *longer)[int(np.argmax([sum(d[seed] for seed in seeds) for d in dev]))]
        else:
            runs = own
        # A rate from a grid that all seeds ran is as good as one that three have scouted.
        scouts = runs[0].info.tuning.get("scouts") or (min(len(own), 3) if longer else 1)
        return Levels(self._merits(runs, self.column, share), scouts, runs[0].info.share > share)

    def _merits(self, runs: Sequence[Run], column: str, share: float) -> dict[int, float]:
        """Empty if the evaluations are too far apart for this share."""
        ended = [r for r in runs if r.info.status != "unfinished" and r.info.seed in self.starts]
        found = {r: r.level(column, self.scale, self.starts[r.info.seed], share) for r in ended}
        is_known = share > _LEAST_SHARE and not any(map(math.isnan, found.values()))
        return {run.info.seed: merit for run, merit in found.items()} if is_known else {}


def speedup(ours: Lengths, theirs: Lengths, target: float | None = None) -> Speedup:
    """On one task. With ``target``, a merit, both rows' budgets are read for that level."""
    if target is not None:
        return _to_target(ours, theirs, target)
    share, found = 1.0, _read(theirs, 1.0, ours.at(1.0))
    # A fast method is read at a shorter budget, since a ruler may level off beyond its end.
    while found.value >= _KEEPS_UP:
        half, is_off_the_ruler = ours.at(share / 2), "lower" in found.bounds
        shorter = _read(theirs, 1.0, half)
        is_faster = 2 * shorter.value > _CLEARLY_FASTER and not 2 * shorter.low <= 1
        may_be_faster = found.value > 1 and 2 * shorter.value > 1
        if not (is_off_the_ruler or is_faster or may_be_faster):
            break
        # The start of a run only asks for a shorter run, unless there is nothing better.
        has_one_length = share == 1 or ours.at(share).from_curves
        may_use_start = is_off_the_ruler or (is_faster and has_one_length)
        if not shorter.logs or (half.from_curves and not may_use_start):
            return replace(_shifted(found, -math.log(share)), share=share / 2)
        share, found = share / 2, shorter
    # Before its first evaluation a curve is drawn too straight, which understates the method.
    if share < 1 and ours.at(share).from_curves and not ours.at(share / 2).merits:
        found = replace(found, bounds=frozenset(["lower"]))
    return replace(_shifted(found, -math.log(share)), share=share)


def _to_target(ours: Lengths, theirs: Lengths, target: float) -> Speedup:
    needs = []
    for lengths, who in ((theirs, "the baseline"), (ours, "it")):
        top, wanted = 1.0, Levels(dict.fromkeys(lengths.starts, target), 0, False)
        while lengths.at(top / 8).merits and fmean(lengths.at(top / 4).merits.values()) > target:
            top /= 2
        found = _read(lengths, top, wanted)
        best = fmean(lengths.at(top).merits.values() or [NAN])
        if "lower" in found.bounds or (found.why_none and best < target):
            return Speedup(why_none=f"{who} does not reach the target")
        if found.bounds or found.why_none:
            return Speedup(why_none=f"{who} meets the target before its first evaluations")
        needs.append(found)
    return replace(ratio(*needs), baseline_share=needs[0].value)


def _read(ruler: Lengths, top: float, levels: Levels) -> Speedup:
    """The share of the budget at which a ruler with the longest mark ``top`` has these levels."""
    marks = [ruler.at(top * share) for share in RULER]
    if not (seeds := shared_seeds([levels.merits, marks[0].merits])):
        return Speedup(why_none="it shares no finished seed with the baseline")
    if not (seeds := shared_seeds([levels.merits, *(mark.merits for mark in marks)])):
        return Speedup(
            why_none="the runs have fewer than four evaluations, or fewer than four steps"
        )
    y, *z = (np.array([each.merits[seed] for seed in seeds]) for each in (levels, *marks))
    rise = estimate([dict(enumerate(z[0] - z[-1]))])
    if not (rise.low if len(seeds) >= LEAST_SEEDS else rise.mean) > 0:
        return Speedup(why_none=NO_GAIN)
    nearest = int(np.argmin([abs(mark.mean() - y.mean()) for mark in z]))
    gains = (z[0] - z[-1]) / math.log(4) * _steepening(z, nearest, y.mean())
    mark = math.log(RULER[nearest])
    exact = mark + (y - z[nearest]).mean() / gains.mean()
    place = min(max(exact, _LOWEST), _HIGHEST)
    errors = (y - z[nearest] - (place - mark) * gains) / gains.mean()
    logs = _stretched(errors - errors.mean(), place, y, z) + place + math.log(top)
    scouts = min(each.scouts for each in (levels, marks[nearest]) if each.scouts)
    return Speedup(
        [dict(zip(seeds, logs.tolist(), strict=True))],
        math.hypot(_RATE_ERROR / scouts, _PRICE_ERROR * bool(ruler.settings[0][0].info.price)),
        frozenset([] if place == exact else ["lower" if exact > place else "upper"]),
        float(gains.mean()),
        from_curves=any(each.from_curves for each in (levels, *marks)),
    )


def _stretched(
    errors: np.ndarray, place: float, y: np.ndarray, z: Sequence[np.ndarray]
) -> np.ndarray:
    """Where the ruler is flat, the interval must hold each mark that ``y`` is not told from."""
    gaps = (estimate([dict(enumerate(y - mark))]) for mark in z)
    alike = [share for share, gap in zip(RULER, gaps, strict=True) if gap.low < 0 < gap.high]
    needed = max((abs(math.log(share) - place) for share in alike), default=0.0)
    reach = estimate([dict(enumerate(errors))]).high
    return errors * needed / reach if needed > reach > 0 else errors


def _steepening(z: Sequence[np.ndarray], nearest: int, level: float) -> float:
    """The ruler's slope between its nearest mark and ``level``, over its mean slope.

    The marks are taken to follow a power of the budget, as far as the seeds show them to bend.
    """
    late, early = z[0] - z[1], z[1] - z[2]
    bend = estimate([dict(enumerate(late - early))])
    doubt = (bend.high - bend.mean) ** 2 if bend.seeds > 1 else 0.0
    shown = bend.mean * max(1 - doubt / bend.mean**2, 0) if bend.mean else 0.0
    tilt = np.clip(shown / (late + early).mean(), -1 / 3, 1 / 3)
    if abs(power := math.log2((1 + tilt) / (1 - tilt))) < 1e-6:
        return 1.0
    at_mark = power * RULER[nearest] ** power / (1 - 4**-power) * math.log(4)
    rise = power * (level - z[nearest].mean()) / (late + early).mean() * math.log(4) / at_mark
    rise = max(rise, -0.9)  # a ruler that levels off may never get there
    return at_mark * (rise / math.log1p(rise) if rise else 1.0)


def _shifted(found: Speedup, by: float) -> Speedup:
    return replace(found, logs=[{s: log + by for s, log in own.items()} for own in found.logs])


def charged(found: Speedup, overrun: float) -> Speedup:
    """For a method whose steps cost ``overrun`` times their price."""
    return _shifted(found, -math.log(overrun))


def ratio(first: Speedup, second: Speedup) -> Speedup:
    """The first over the second, seed by seed."""
    pairs = zip(first.logs, second.logs, strict=True)
    flipped = {{"lower": "upper", "upper": "lower"}[bound] for bound in second.bounds}
    return replace(
        first,
        logs=[{seed: a[seed] - b[seed] for seed in shared_seeds([a, b])} for a, b in pairs],
        unseen=max(first.unseen, second.unseen),
        bounds=first.bounds | flipped,
        from_curves=first.from_curves or second.from_curves,
    )


def overall(tasks: Sequence[Speedup]) -> Speedup:
    """The geometric mean."""
    if len(tasks) == 1 or any(each.why_none for each in tasks):
        return max(tasks, key=lambda each: bool(each.why_none))
    return Speedup(
        [own for each in tasks for own in each.logs],
        math.hypot(*(each.unseen for each in tasks)) / len(tasks),
        frozenset().union(*(each.bounds for each in tasks)),
        fmean(each.gain for each in tasks),
        from_curves=any(each.from_curves for each in tasks),
    )

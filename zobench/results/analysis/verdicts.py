"""Who is behind or level, which follows from the speed-ups over the baseline and nothing else."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from zobench.results.analysis.speedup import LEAST_SEEDS, Speedup, ratio
from zobench.results.analysis.stats import LEVEL
from zobench.results.schema import NAN

Verdict = Literal["best", "behind", "level", "undecided"]


class Judgement(NamedTuple):
    verdict: Verdict
    more_seeds: float = NAN
    """For ``undecided``, about how many would settle it. Infinite if no number would."""


def judge(speedups: Sequence[Speedup], baseline: int, margin: float) -> list[Judgement]:
    """The first that is not behind is the best. ``margin`` is a merit."""
    everyone = range(len(speedups))
    # A comparison with the baseline is the interval that tables show. The others share its error.
    strict = 1 - (1 - LEVEL) / max(math.comb(len(speedups) - 1, 2), 1)

    def interval(first: int, second: int) -> tuple[float, float]:
        level = LEVEL if baseline in (first, second) else strict
        return ratio(speedups[first], speedups[second]).interval(level)

    behind = [any(interval(i, j)[1] < 1 for j in everyone if j != i) for i in everyone]
    leader = behind.index(min(behind))

    def judgement(index: int) -> Judgement:
        if index == leader or behind[index]:
            return Judgement("best" if index == leader else "behind")
        pair = ratio(speedups[index], speedups[leader])
        if interval(index, leader)[0] > math.exp(-margin / pair.gain):
            return Judgement("level")
        return Judgement("undecided", _more_seeds(pair, margin / pair.gain))

    return [judgement(index) for index in everyone]


def _more_seeds(pair: Speedup, margin: float) -> float:
    """Until the interval leaves out 1, or lies within ``margin`` on a logarithmic scale."""
    if pair.seeds < LEAST_SEEDS:
        return LEAST_SEEDS - pair.seeds
    (of_seeds, shared), lead = pair.reaches(), math.log(pair.value)
    room = max(abs(lead), lead + margin) ** 2 - shared**2
    needed = (
        math.ceil(pair.seeds * of_seeds**2 / room) if room > 0 and not pair.bounds else math.inf
    )
    return max(needed - pair.seeds, 1)

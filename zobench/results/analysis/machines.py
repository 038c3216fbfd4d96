"""Telling machines apart by their speed, since virtual ones of any speed can share a name."""

from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from statistics import median

from zobench.results.run import Run, group_by

# Results that were stored apart are split more readily than seeds that were stored together.
_UNLIKE_SOURCES, _UNLIKE_SEEDS = 1.25, 1.4
_LEAST_SEEDS = 3


def split_by_speed(runs: list[Run]) -> list[list[Run]]:
    """Runs that were timed under one hardware name, in sets of plainly unlike speed."""
    by_source = _split(runs, lambda run: run.source, _UNLIKE_SOURCES, 1)
    return [
        part
        for same in by_source
        for part in _split(same, lambda run: run.info.seed, _UNLIKE_SEEDS, _LEAST_SEEDS)
    ]


def typical_speed(runs: Sequence[Run]) -> float:
    """Seconds for a forward."""
    return median([run.seconds_per_forward for run in runs if _is_timed(run)] or [0.0])


def _is_timed(run: Run) -> bool:
    return run.info.status == "done" and run.seconds_per_forward > 0


def _split(
    runs: list[Run], unit: Callable[[Run], Hashable], unlike: float, least: int
) -> list[list[Run]]:
    """At the widest gap in speed between units, if it is wide and leaves ``least`` on each side."""
    ratios: dict[Hashable, list[float]] = {}
    alike = group_by(filter(_is_timed, runs), lambda r: (r.info.task, r.info.method, r.variant))
    for cell in alike.values():
        if len(units := group_by(cell, unit)) > 1:
            typical = typical_speed(cell)
            for key, own in units.items():
                ratios.setdefault(key, []).append(typical_speed(own) / typical)
    ordered = sorted(ratios, key=lambda key: median(ratios[key]))
    gaps = [median(ratios[slow]) / median(ratios[fast]) for fast, slow in pairwise(ordered)]
    cuts = range(least, len(ordered) - least + 1)
    cut = max(cuts, key=lambda count: gaps[count - 1], default=0)
    if not cut or gaps[cut - 1] < unlike:
        return [runs]
    faster = set(ordered[:cut])
    sides = group_by(runs, lambda run: unit(run) in faster)
    return [part for side in (True, False) for part in _split(sides[side], unit, unlike, least)]

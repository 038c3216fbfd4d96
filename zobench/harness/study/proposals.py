"""The settings that tuning tries: first over a method's search space, then around a winner."""

import contextlib
import itertools
import math
from collections.abc import Collection
from typing import Any

from zobench.errors import UsageError
from zobench.estimators.validation import Around, Choice, SearchSpace
from zobench.harness.plan import combinations
from zobench.registry import Method, split_variant
from zobench.results.trials import SCHEDULES, Trial, edges, is_rate, ways_to_search
from zobench.suites.keys import Suite
from zobench.training.optimizers import resolve_hyperparameters

Setting = dict[str, Any]
RUNG = 1.5
"""The factor between the rates that a study scouts."""
_NEARBY = 0.9  # how far a further round looks around a winner, in spacings of the first
_DRAWS = 5  # a space of a few choices may hold no new settings


def first_trials(method: Method, centre: Setting, suite: Suite) -> list[Setting]:
    """The explicit grid if the suite has one, else a Latin hypercube over the search space."""
    if grid := suite.lists_for("grid", method.name):
        points = combinations(grid, f"grid.{method.name}")
    else:
        space = _space(method, suite)
        for name, dimension in space.items():
            if isinstance(dimension, Around) and not centre.get(name):
                raise UsageError(
                    f"{method.name} searches around its {name}, which is unset or 0. "
                    f"Give it a value: --set {method.name}.{name}=..."
                )
        # Unscrambled, so that every method tries the same evenly spaced multiples of its rate.
        points = [
            {name: space[name].at(at, centre.get(name)) for name, at in row.items()}
            for row in _hypercube(list(space), suite.trials, draw=0)
        ]
    trials = [resolve_hyperparameters(method, centre | point) for point in points]
    return [trial for index, trial in enumerate(trials) if trial not in trials[:index]]


def trials_in_a_round(suite: Suite) -> int:
    return math.ceil(suite.trials / 2)


def open_directions(method: Method, ranking: list[Trial], suite: Suite) -> dict[str, int]:
    """Where a better value may lie outside the search: below it (-1) or above (1)."""
    # No rate helps a method that fits neither in memory nor in the limit.
    runs = [run for trial in ranking for run in trial.runs if run.info.status != "oom"]
    if suite.lists_for("grid", method.name) or not any(run.last("step") > 0 for run in runs):
        return {}
    ranges = [name for name, each in _space(method, suite).items() if isinstance(each, Around)]
    return ways_to_search(ranking, ranges)


def further_trials(method: Method, ranking: list[Trial], suite: Suite) -> list[Setting]:
    """Beyond the edge that the winner lies on, or in the gaps beside it if it lies on none."""
    if suite.lists_for("grid", method.name):
        return []
    space, count = _space(method, suite), trials_in_a_round(suite)
    tried = [trial.hyperparameters for trial in ranking]
    best, directions = tried[0], open_directions(method, ranking, suite)

    def value(name: str, at: float) -> Any:
        dimension = space[name]
        if not isinstance(dimension, Around):
            return best[name] if directions else dimension.at(at, None)
        if name not in directions:
            spacing = dimension.factor ** (2 / suite.trials)
            values = _in_the_gaps([each[name] for each in tried], best[name], spacing, count)
            return dimension.at(0.5, values[int(at * count)])
        edge = (max if directions[name] > 0 else min)(each[name] for each in tried)
        return dimension.at(0.5 + directions[name] * math.ceil(at * count) / count / 2, edge)

    found: list[Setting] = []
    for draw in range(len(tried), len(tried) + _DRAWS):
        for row in _hypercube(list(space), count, draw):
            # Beyond the edge may lie values that the method refuses.
            with contextlib.suppress(UsageError):
                point = {name: value(name, at) for name, at in row.items()}
                setting = resolve_hyperparameters(method, best | point)
                if setting not in tried + found:
                    found.append(setting)
            if len(found) == count:
                return found
    return found


def at_rung(method: Method, start: Setting, rung: float, suite: Suite) -> Setting | None:
    """``start`` with its searched rates so many rungs higher. None if it has no such rates."""
    rates = [name for name in _space(method, suite) if is_rate(name) and start.get(name)]
    moved = {name: float(f"{start[name] * RUNG**rung:.3g}") for name in rates}
    with contextlib.suppress(UsageError, TypeError):
        return resolve_hyperparameters(method, start | moved) if moved else None
    return None


def shortened_setting(
    method: str, setting: Setting, share: float, kept: Collection = ()
) -> Setting:
    """With its schedules for a run of this share of the length, except those that are ``kept``."""
    free = (name for name in SCHEDULES if name not in {*kept, *split_variant(method)[1]})
    return setting | {n: max(round(setting[n] * share), 1) for n in free if setting.get(n)}


def open_ranges(method: Method, ranking: list[Trial], suite: Suite) -> list[str]:
    """What has its best value at an edge, and could have been searched further."""
    space = _space(method, suite)
    return [n for n in edges(ranking) if is_rate(n) or isinstance(space.get(n), Around)]


def _in_the_gaps(tried: list[float], best: float, spacing: float, count: int) -> list[float]:
    """Halve the widest gap near ``best``, ``count`` times.

    Random values could leave one method a hole at the very rate that another was given.
    """
    reach = math.log(spacing)
    points = {math.log(value / best) for value in tried}
    points |= {side * reach for side in (-1, 1) if not any(side * each > 0 for each in points)}
    middles = []
    for _ in range(count):
        gaps = [
            (low, high)
            for low, high in itertools.pairwise(sorted(points))
            if 0 in (low, high) or abs(low + high) / 2 < _NEARBY * reach
        ]
        # Rates have three digits, so equal gaps differ a little. Of those, the nearest goes first.
        widest = max(high - low for low, high in gaps)
        middle = min(((low + high) / 2 for low, high in gaps if high - low > 0.9 * widest), key=abs)
        points.add(middle)
        middles.append(middle)
    return [best * math.exp(middle) for middle in sorted(middles)]


def _space(method: Method, suite: Suite) -> SearchSpace:
    kind = method.load()
    with_eps = suite.search_eps and not method.first_order and kind.accepts("eps")
    space = kind.search_space | (
        {"eps": kind.search_space.get("eps", Around(10))} if with_eps else {}
    )
    if suite.search_batch_sizes:
        space |= {"batch_size": Choice(*suite.search_batch_sizes)}
    return {
        name: Around(each.factor**suite.tuning_span) if isinstance(each, Around) else each
        for name, each in space.items()
        if name not in method.fixed
    }


def _hypercube(names: list[str], count: int, draw: int) -> list[dict[str, float]]:
    from scipy.stats import qmc

    if not names:
        return [{}]
    rows = qmc.LatinHypercube(len(names), scramble=draw > 0, rng=draw).random(count).tolist()
    return [dict(zip(names, row, strict=True)) for row in sorted(rows)]

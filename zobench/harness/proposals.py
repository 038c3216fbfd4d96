"""The settings that tuning tries: first over a method's search space, then around a winner."""

import contextlib
import math
from typing import Any

from zobench.errors import UsageError
from zobench.harness.plan import combinations
from zobench.registry import Method
from zobench.results.trials import Trial, edges
from zobench.search import Around, SearchSpace
from zobench.suites.keys import Suite
from zobench.training.optimizers import resolve_hyperparameters

Setting = dict[str, Any]
_NEARBY = 3  # how far a further round looks around a winner, in half spacings of the first
_DRAWS = 5  # a space of a few choices may hold no new settings


def first_trials(method: Method, centre: Setting, suite: Suite) -> list[Setting]:
    """The explicit grid if the suite has one, else a Latin hypercube over the search space."""
    if grid := suite.grid.get(method.name):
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
    if method.name in suite.grid or not any(run.last("step") > 0 for run in runs):
        return {}
    ranges = [name for name, each in _space(method, suite).items() if isinstance(each, Around)]
    # If even the winner got nowhere, it won by chance among rates that are all too high.
    if not ranking[0].improved:
        return dict.fromkeys(ranges, -1)
    return {name: direction for name, direction in edges(ranking).items() if name in ranges}


def further_trials(method: Method, ranking: list[Trial], suite: Suite) -> list[Setting]:
    """Beyond the edge that the winner lies on, or near the winner if it lies on none."""
    if method.name in suite.grid:
        return []
    space, count = _space(method, suite), trials_in_a_round(suite)
    tried = [trial.hyperparameters for trial in ranking]
    best, directions = tried[0], open_directions(method, ranking, suite)

    def value(name: str, at: float) -> Any:
        dimension = space[name]
        if not isinstance(dimension, Around):
            return best[name] if directions else dimension.at(at, None)
        if name not in directions:
            return Around(dimension.factor ** (_NEARBY / suite.trials)).at(at, best[name])
        edge = (max if directions[name] > 0 else min)(each[name] for each in tried)
        return dimension.at(0.5 + directions[name] * math.ceil(at * count) / count / 2, edge)

    found: list[Setting] = []
    for draw in range(len(tried), len(tried) + _DRAWS):
        for row in _hypercube(list(space), count, draw):
            # Beyond the edge may lie values that the method refuses.
            with contextlib.suppress(UsageError):
                point = {name: value(name, at) for name, at in row.items()}
                setting = resolve_hyperparameters(method, best | point)
                found += [setting] * (setting not in tried + found)
            if len(found) == count:
                return found
    return found


def _space(method: Method, suite: Suite) -> SearchSpace:
    return {
        name: Around(each.factor**suite.tuning_span) if isinstance(each, Around) else each
        for name, each in method.load().search_space.items()
    }


def _hypercube(names: list[str], count: int, draw: int) -> list[dict[str, float]]:
    from scipy.stats import qmc

    rows = qmc.LatinHypercube(len(names), scramble=draw > 0, rng=draw).random(count).tolist()
    return [dict(zip(names, row, strict=True)) for row in sorted(rows)]

"""python -m studies.verdict_simulation: how often verdicts are wrong, on made-up results."""

from collections.abc import Callable

import numpy as np
from tabulate import tabulate

from zobench.harness.study.time_split import FIRST_SEEDS
from zobench.results.analysis.verdicts import judge, next_look

STUDIES, MOST_SEEDS = 2000, 40
Draw = Callable[[np.random.RandomState, tuple[int, int]], np.ndarray]

SHAPES: dict[str, Draw] = {
    "normal": lambda random, size: random.normal(size=size),
    "skewed up": lambda random, size: random.exponential(size=size) - 1,
    "skewed down": lambda random, size: 1 - random.exponential(size=size),
}
SPREADS: dict[str, Callable[[int], np.ndarray]] = {
    "equal": np.ones,
    "from 1 to 6": lambda methods: np.geomspace(1, 6, methods),
    "one of 6, the others 1": lambda methods: np.r_[6.0, np.ones(methods - 1)],
    "half 1, half 6": lambda methods: np.repeat([1.0, 6.0], methods // 2),
}


def draw(random: np.random.RandomState, shape: str, spreads: np.ndarray, seeds: int) -> np.ndarray:
    """Methods by seeds, with equal true means. Some seeds are easier for all methods."""
    own = SHAPES[shape](random, (len(spreads), seeds)) * spreads[:, None]
    return own + 2 * random.normal(size=seeds)


def ever_behind(results: np.ndarray) -> np.ndarray:
    """Who is behind at any look, when seeds are added as `zobench compare` adds them.

    The margin is 0, so that no method stops early for being level.
    """
    seeds, count = np.full(len(results), FIRST_SEEDS), FIRST_SEEDS
    marked = np.zeros(len(results), bool)
    while True:
        known = [dict(enumerate(row[:n])) for row, n in zip(results, seeds, strict=True)]
        verdicts = np.array([judgement.verdict for judgement in judge(known, 0.0)])
        marked |= verdicts == "behind"
        count = next_look(count) or results.shape[1] + 1
        if count > results.shape[1] or "undecided" not in verdicts:
            return marked
        seeds[np.isin(verdicts, ["best", "undecided"])] = count


def false_behind_rate(
    methods: int, shape: str, spreads: str, studies: int = STUDIES, some_trail: bool = False
) -> float:
    """How often a truly best method is ever behind.

    With ``some_trail``, a random number of methods are worse, each by up to three of its spreads.
    """
    random, scales = np.random.RandomState(0), SPREADS[spreads](methods)

    def is_wrong() -> bool:
        lags = np.zeros(methods)
        if some_trail:
            trailing = random.permutation(methods)[: random.randint(1, methods - 1)]
            lags[trailing] = scales[trailing] * random.uniform(0, 3, len(trailing))
        results = draw(random, shape, scales, MOST_SEEDS) - lags[:, None]
        return bool(ever_behind(results)[lags == 0].any())

    return sum(is_wrong() for _ in range(studies)) / studies


def power(methods: int, shape: str, spreads: str, studies: int = STUDIES) -> tuple[float, float]:
    """How often a rival, and how often every rival, is found behind with ten seeds.

    The first method leads each other by two standard deviations of their paired difference.
    """
    random, scales = np.random.RandomState(1), SPREADS[spreads](methods)
    leads = np.r_[0.0, 2 * np.hypot(scales[0], scales[1:])]
    found = np.array(
        [ever_behind(draw(random, shape, scales, 10) - leads[:, None])[1:] for _ in range(studies)]
    )
    return float(found.mean()), float(found.all(axis=1).mean())


def table(cell: Callable[[int, str, str], str]) -> str:
    rows = [
        [methods, spreads, *(cell(methods, shape, spreads) for shape in SHAPES)]
        for methods in (8, 16)
        for spreads in SPREADS
    ]
    return tabulate(rows, ["Methods", "Spreads", *SHAPES], "github")


def errors(methods: int, shape: str, spreads: str) -> str:
    rates = (false_behind_rate(methods, shape, spreads, some_trail=x) for x in (False, True))
    return "{:.1%} ({:.1%})".format(*rates)


if __name__ == "__main__":
    print("Any false `behind` (when some methods trail):", table(errors), sep="\n\n", flush=True)
    found = table(lambda *case: "{:.0%} ({:.0%})".format(*power(*case)))
    print("\nA lead found (all leads found):", found, sep="\n\n")

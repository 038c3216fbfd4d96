"""The priced clock: timing each method's steps once, so that runs need not be timed at all."""

import logging
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any, Self

from zobench import registry
from zobench.errors import UsageError
from zobench.harness.costs.timer import Problems, take_turns
from zobench.results import wording
from zobench.results.run import group_by
from zobench.results.schema import RunInfo
from zobench.training.spec import Setup

log = logging.getLogger(__name__)

Price = list[float]
"""Seconds for each example of an ordinary step, and of one that uses the large batch."""

_TOLERATED = 1.25


@dataclass(frozen=True)
class PriceList:
    """Of one task. It belongs to the results, and goes with them to other machines."""

    key: str
    hardware: str
    slowdowns: list[str]
    seconds_per_step: float = 0.0
    """ConMeZO's, which sets the default limit."""
    methods: dict[str, Price] = field(default_factory=dict)

    @classmethod
    def of_run(cls, info: RunInfo) -> Self:
        """The part of its list that a run has stored."""
        price = info.price
        name = _with_row_keys(
            info.method,
            {k: v for k, v in info.hyperparameters.items() if k in price.get("keys", ())},
        )
        own = {_name(name, info.method_fingerprint): [price["ordinary"], price["anchored"]]}
        methods = {"mezo": [price["mezo"]] * 2} | own
        return cls(price["list"], price["hardware"], info.slowdowns, price["step"], methods)

    def of(self, method: registry.Method, hyperparameters: Mapping[str, Any]) -> dict[str, Any]:
        """What a run stores. A method that could take no step gets MeZO's price."""
        mezo, keys = self.methods["mezo"], _priced_keys(method, hyperparameters)
        name = _name(_with_row_keys(method.name, keys), method.fingerprint)
        ordinary, anchored = self.methods.get(name, mezo)
        about = {"list": self.key, "hardware": self.hardware, "step": self.seconds_per_step}
        about |= {"keys": sorted(keys)} if keys else {}
        return about | {"mezo": mezo[0], "ordinary": ordinary, "anchored": anchored}

    def missing(self, methods: Iterable[registry.Method]) -> list[registry.Method]:
        return [m for m in methods if _name(m.name, m.fingerprint) not in self.methods]


def rows_to_price(methods: Iterable[registry.Method], setup: Setup) -> list[registry.Method]:
    """Each method, as a variant for each batch size and choice of weights that it may run with."""
    rows = []
    for method in methods:
        own = setup.suite.hyperparameters(method.name, setup.task)
        for more in [{}, *({"batch_size": n} for n in setup.suite.batch_sizes_of(method.name))]:
            name = _with_row_keys(method.name, _priced_keys(method, own | more))
            rows.append(replace(method, name=name))
    return list(dict.fromkeys(rows))


def _priced_keys(method: registry.Method, hyperparameters: Mapping[str, Any]) -> dict[str, Any]:
    keys = method.row_keys(hyperparameters)
    return {key: keys[key] for key in ("batch_size", "trainable") if key in keys}


def _with_row_keys(name: str, keys: Mapping[str, Any]) -> str:
    base, fixed = registry.split_variant(name)
    return registry.variant_name(base, fixed | dict(keys))


def merged(parts: Sequence[PriceList]) -> PriceList | None:
    """The first, with the methods of those others that are parts of the same list."""
    if not parts:
        return None
    first, methods = parts[0], dict[str, Price]()
    for part in reversed(parts):
        if part.methods["mezo"][0] == first.methods["mezo"][0]:
            methods |= part.methods
    return replace(first, methods=methods)


def priced(
    prices: PriceList,
    methods: Sequence[registry.Method],
    setup: Setup,
    problems: Problems,
    device: str,
    say: Callable[[str], None] = lambda text: None,
) -> PriceList:
    """``prices`` with these methods. Each keeps its ratio to MeZO on a machine of any speed."""
    mezo, conmezo = map(registry.find, ("mezo", "conmezo"))
    timed = [mezo, *methods] if prices.methods else [mezo, conmezo, *methods]
    turns, failures = take_turns(timed, setup, problems, device, say=say)
    if mezo in failures:
        raise UsageError(f"MeZO, which sets the prices, fails here: {failures[mezo]}")
    for method, cause in failures.items():
        text = f"{method.name} could not be timed ({cause}), so its examples get MeZO's price."
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    paces = [turn.ordinary for turn in turns[mezo]]
    unit, found = prices.methods.get("mezo", [median(paces)])[0], {}
    for method, own in turns.items():
        ratios = [
            (t.ordinary / pace, t.anchored / pace) for t, pace in zip(own, paces, strict=True)
        ]
        price = [float(f"{unit * median(kind):.4g}") for kind in zip(*ratios, strict=True)]
        found[_name(method.name, method.fingerprint)] = price
    step = 2 * setup.mean_batch_size * found.get("conmezo", found["mezo"])[0]
    return replace(
        prices, seconds_per_step=prices.seconds_per_step or step, methods=found | prices.methods
    )


def warn_of_prices(runs: Iterable[RunInfo]) -> None:
    """Say if real steps cost something else than their price."""
    timed_runs = (info for info in runs if info.price_ratio > 0)
    by_method = group_by(timed_runs, lambda info: info.method).items()
    ratios = {method: median(info.price_ratio for info in own) for method, own in by_method}
    if off := [f"{m} {r:.2f}" for m, r in ratios.items() if not 1 / _TOLERATED <= r <= _TOLERATED]:
        log.warning(
            "Real steps took other than their price, by these factors: %s. Other load or another "
            "machine does that to all methods, and changes no result. If only some are off, their "
            "seconds are miscounted: use --set clock=measured.",
            wording.some(off, 8),
        )


def _name(method: str, fingerprint: str) -> str:
    return f"{method} {fingerprint}".strip()

"""The priced clock: timing each method's steps once, so that runs need not be timed at all."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any, Self

import numpy as np

from zobench import registry
from zobench.errors import UsageError
from zobench.harness.costs.timer import Problems, Turn, take_turns
from zobench.results.schema import RunInfo
from zobench.training.spec import Setup

Price = list[float]
"""Seconds for each example of an ordinary step, and of one that uses the large batch.

Since format 4, the overheads of the two follow: a step's time over that of its losses.
"""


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
        own = [price["ordinary"], price["anchored"], *price.get("overheads", ())]
        methods = {"mezo": [price["mezo"]] * 2} | {_name(name, info.method_fingerprint): own}
        return cls(price["list"], price["hardware"], info.slowdowns, price["step"], methods)

    def of(self, method: registry.Method, hyperparameters: Mapping[str, Any]) -> dict[str, Any]:
        """What a run stores. A method that could take no step gets MeZO's price."""
        mezo, keys = self.methods["mezo"], _priced_keys(method, hyperparameters)
        name = _name(_with_row_keys(method.name, keys), method.fingerprint)
        ordinary, anchored, *overheads = self.methods.get(name, mezo)
        about = {"list": self.key, "hardware": self.hardware, "step": self.seconds_per_step}
        about |= {"keys": sorted(keys)} if keys else {}
        about |= {"overheads": overheads} if overheads else {}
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
            # Every run knows MeZO's price, and only MeZO's own know its overheads.
            methods |= {n: max(p, methods.get(n, p), key=len) for n, p in part.methods.items()}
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
    unit, found = prices.methods.get("mezo", [median(t.ordinary for t in turns[mezo])])[0], {}
    for method, own in turns.items():
        keys = _priced_keys(method, {})
        is_plain = not (method.first_order or method.needs_linear_layers or keys)
        paces = _paces(turns[mezo], own, is_plain)
        ratios = [
            (t.ordinary / pace, t.anchored / pace) for t, pace in zip(own, paces, strict=True)
        ]
        price = [unit * median(kind) for kind in zip(*ratios, strict=True)]
        price += map(median, zip(*(turn.overheads for turn in own), strict=True))
        found[_name(method.name, method.fingerprint)] = [float(f"{each:.4g}") for each in price]
    step = 2 * setup.mean_batch_size * found.get("conmezo", found["mezo"])[0]
    return replace(
        prices, seconds_per_step=prices.seconds_per_step or step, methods=found | prices.methods
    )


def _paces(mezo: Sequence[Turn], own: Sequence[Turn], is_plain: bool) -> list[float]:
    """What an example would have cost MeZO during each of a method's turns.

    Load changes between two turns, but slows all parts of one step alike. So where a method makes
    MeZO's forward passes, and they are not shown to take another time, they give the pace.
    """
    before = np.array([turn.ordinary for turn in mezo])
    during = np.array(
        [t.ordinary / t.overheads[0] * m.overheads[0] for t, m in zip(own, mezo, strict=True)]
    )
    tail = max(0.5 - 1.5 / len(own) ** 0.5, 0)  # three standard errors of a median's rank
    low, high = np.quantile(during / before, [tail, 1 - tail])
    return (during if is_plain and low <= 1 <= high else before).tolist()


def _name(method: str, fingerprint: str) -> str:
    return f"{method} {fingerprint}".strip()

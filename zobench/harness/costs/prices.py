"""The priced clock: timing each method's steps once, so that runs need not be timed at all."""

import logging
import math
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any, Self

from zobench import registry
from zobench.errors import UsageError
from zobench.harness.costs.task_costs import spread, text_length, timed
from zobench.harness.stored_runs import algorithm_version_of
from zobench.results import wording
from zobench.results.run import group_by
from zobench.results.schema import RunInfo
from zobench.results.trials import rates_of
from zobench.suites.keys import keys_where
from zobench.training.batches import BatchOrder
from zobench.training.device import machine
from zobench.training.optimizers import resolve_hyperparameters
from zobench.training.problem import Problem
from zobench.training.spec import Setup, digest
from zobench.training.trainer import Trainer

log = logging.getLogger(__name__)

Price = list[float]
"""Seconds for each example of an ordinary step, and of one that uses the large batch."""

_LEAST_ROUNDS, _MOST_ROUNDS, _ENOUGH_SECONDS = 3, 9, 30.0
_LEAST_STEPS, _MOST_STEPS, _TURN_SECONDS = 4, 40, 0.02
_ANCHOR_BATCHES = 8
_SMALL_RATE = 1e-3  # of the usual one, so that no method spoils the weights for the next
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
        own = {_name(info.method, info.method_fingerprint): [price["ordinary"], price["anchored"]]}
        methods = {"mezo": [price["mezo"]] * 2} | own
        return cls(price["list"], price["hardware"], info.slowdowns, price["step"], methods)

    def of(self, method: registry.Method) -> dict[str, Any]:
        """What a run stores. A method that could take no step gets MeZO's price."""
        mezo = self.methods["mezo"]
        ordinary, anchored = self.methods.get(_name(method.name, method.fingerprint), mezo)
        about = {"list": self.key, "hardware": self.hardware, "step": self.seconds_per_step}
        return about | {"mezo": mezo[0], "ordinary": ordinary, "anchored": anchored}

    def missing(self, methods: Iterable[registry.Method]) -> list[registry.Method]:
        return [m for m in methods if _name(m.name, m.fingerprint) not in self.methods]


def price_key(setup: Setup, device: str) -> str:
    """All that decides what a step costs, except for the machine."""
    protocol = setup.suite.protocol().items()
    costly = {key: value for key, value in protocol if key not in keys_where("observes_only")}
    model = setup.model and setup.model.fingerprint
    return digest([model, setup.task, setup.task_fingerprint, costly, device.partition(":")[0]])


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
    problem: Callable[[bool], Problem],
    device: str,
    say: Callable[[str], None] = lambda text: None,
) -> PriceList:
    """``prices`` with these methods, which take turns with MeZO so that other load hits all alike.

    A method that joins a list keeps its ratio to MeZO, whatever this machine's speed.
    ``problem(True)`` gives pristine weights again.
    """
    mezo, conmezo = map(registry.find, ("mezo", "conmezo"))
    others = [*[conmezo] * (not prices.methods), *methods]
    turns: dict[registry.Method, list[Price]] = {method: [] for method in [mezo, *others]}
    start = time.monotonic()
    for number in range(_MOST_ROUNDS):
        if number >= _LEAST_ROUNDS and time.monotonic() - start > _ENOUGH_SECONDS:
            break
        for method in list(turns)[:: -1 if number % 2 else 1]:
            say(f"pricing {method.name} on {setup.task}")
            try:
                turns[method].append(_turn(method, setup, problem(False), device))
            except (Exception, SystemExit) as error:
                if method == mezo:
                    raise UsageError(f"MeZO, which sets the prices, fails here: {error}") from error
                _warn_unpriced(method, error)
                del turns[method]
            else:
                continue
            machine.release_memory()
            problem(True)

    paces = [ordinary for ordinary, _ in turns[mezo]]
    unit, found = prices.methods.get("mezo", [median(paces)])[0], {}
    for method, own in turns.items():
        ratios = [[kind / pace for kind in turn] for turn, pace in zip(own, paces, strict=True)]
        price = [float(f"{unit * median(kind):.4g}") for kind in zip(*ratios, strict=True)]
        found[_name(method.name, method.fingerprint)] = price
    rows = len(setup.data.train) if setup.data else 1
    examples = 2 * rows / math.ceil(rows / setup.suite.batch_size)
    step = prices.seconds_per_step or examples * found.get("conmezo", found["mezo"])[0]
    return replace(prices, seconds_per_step=step, methods=found | prices.methods)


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


def _warn_unpriced(method: registry.Method, error: BaseException) -> None:
    warnings.warn(
        f"{method.name} could not be timed ({type(error).__name__}: {error}), so its examples get "
        "MeZO's price.",
        RuntimeWarning,
        stacklevel=2,
    )


class _TypicalRows(BatchOrder):
    """The same rows at every step, with lengths like those of all."""

    def __init__(self, setup: Setup, train_size: int) -> None:
        super().__init__(train_size, setup.suite, setup.seed)
        lengths = [text_length(example) for example in setup.data.train] if setup.data else [1]
        rising, size = sorted(range(train_size), key=lengths.__getitem__), setup.suite.batch_size
        self.anchor_size = min(self.anchor_size, _ANCHOR_BATCHES * size)
        self._minibatch = spread(rising, min(size, train_size))
        self._anchor = spread(rising, self.anchor_size)

    def minibatch(self, step: int) -> list[int]:
        return self._minibatch

    def anchor(self, step: int) -> Sequence[int]:
        return self._anchor


def _turn(method: registry.Method, setup: Setup, problem: Problem, device: str) -> Price:
    settings = resolve_hyperparameters(method, setup.suite.hyperparameters(method.name, setup.task))
    rates = rates_of(settings).items()
    settings |= {name: _SMALL_RATE * rate for name, rate in rates if isinstance(rate, float)}
    trainer = Trainer(
        setup, problem, method, settings, device, algorithm_version_of(method, setup, device)
    )
    trainer.order, costs = _TypicalRows(setup, problem.train_size), trainer.costs
    seen: dict[bool, list[float]] = {False: [], True: []}
    while costs.steps < (_LEAST_STEPS if costs.seconds > _TURN_SECONDS else _MOST_STEPS):
        anchored, seconds, examples = (
            trainer.optimizer.needs_anchor(),
            costs.seconds,
            costs.examples,
        )
        timed(trainer.step, device)  # for a step without garbage collection
        seen[anchored].append((costs.seconds - seconds) / max(costs.examples - examples, 1))
    for parameter in problem.parameters.values():
        parameter.grad = None
    # The first step of each kind also allocates.
    return [
        median(own[1:] or own) for own in (seen[False] or seen[True], seen[True] or seen[False])
    ]

"""python -m studies.speed.guards: how much longer the guards make a pocket step."""

import statistics
from collections.abc import Iterator
from typing import Any

from studies.speed.timing import EIGHT, Row
from zobench import registry
from zobench.estimators.conmezo import ConMeZO
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.training.machine import describe_hardware
from zobench.training.problem import build_problem
from zobench.training.trainer import Trainer

_PAIRS = 1500
_GUARDS = (
    "_bind",
    "_follow_closure",
    "_follow_method",
    "_count_writes",
    "_count_state_writes",
    "_notice_flat_loss",
)


class _Plugin(ConMeZO):
    """Outside methods are also checked before each pass, since they may rebind a tensor."""


def guards(sources: Any = None) -> Iterator[Row]:
    """From pairs of real steps on one batch, of which one has its guards switched off."""
    # With its usual large batch, MeZO-SVRG would take longer than all the others together.
    suite = load_suite("quick", {"tasks": "toy-sentiment", "anchor_size": 16}).suite
    setup = gather(suite, [0]).setups[0]
    methods = {name: registry.find(name) for name in EIGHT}
    methods["ConMeZO as a plugin"] = registry.of_class(_Plugin)
    for name, method in methods.items():
        trainer = Trainer(setup, build_problem(setup, "cpu"), method, {}, "cpu")
        pairs = [_pair(trainer, number) for number in range(_PAIRS)]
        shares = sorted(guarded / bare - 1 for guarded, bare in pairs)
        reach = round(0.98 * _PAIRS**0.5)  # in ranks, of a median's 95% interval
        low, middle, high = (shares[_PAIRS // 2 + side * reach] for side in (-1, 0, 1))
        step = statistics.median(bare for _, bare in pairs)
        detail = f"{low:.1%} to {high:.1%}, of {step * 1e3:.2g} ms"
        yield f"Guards in a pocket step, {name}", f"{middle:.1%}", detail


def _pair(trainer: Any, number: int) -> tuple[float, float]:
    """A step's seconds with guards and without. Which comes first alternates."""
    rows = type(trainer.order).minibatch(trainer.order, number)
    trainer.order.minibatch = lambda step: rows
    seconds = {}
    for is_guarded in (True, False) if number % 2 else (False, True):
        for guard in _GUARDS:
            checked = getattr(type(trainer.optimizer), guard).__get__(trainer.optimizer)
            setattr(trainer.optimizer, guard, checked if is_guarded else _nothing)
        before, first = trainer.costs.seconds, trainer.costs.steps
        trainer.step()
        # Steps of two kinds compare only over a whole cycle.
        while trainer.optimizer.uses_anchor() and not trainer.optimizer.needs_anchor():
            trainer.step()
        seconds[is_guarded] = (trainer.costs.seconds - before) / (trainer.costs.steps - first)
    return seconds[True], seconds[False]


def _nothing(writes_state: bool = False) -> int:
    return 0


if __name__ == "__main__":
    print(f"{describe_hardware('cpu')}\n\n| Measurement | Result | Figures |\n| --- | ---: | --- |")
    for row in guards():
        print(f"| {' | '.join(row)} |", flush=True)

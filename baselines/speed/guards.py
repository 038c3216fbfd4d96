"""python -m baselines.speed.guards: the share of a pocket step that goes to the guards."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

from baselines.speed.timing import Row
from zobench import registry
from zobench.estimators.conmezo import ConMeZO
from zobench.estimators.stepping import SteppingOptimizer
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.training.machine import describe_hardware
from zobench.training.problem import build_problem
from zobench.training.trainer import Trainer

_STEPS = 300


class _Plugin(ConMeZO):
    """Outside methods are also checked before each pass, since they may rebind a tensor."""


def guards(sources: Any = None) -> Iterator[Row]:
    """Timed inside real steps, where the forward passes have emptied the caches.

    The difference between runs with and without guards would drown in the steps' own noise.
    """
    suite = load_suite("quick", {"tasks": "toy-sentiment"}).suite
    setup = gather(suite, [0]).setups[0]
    methods = {name: registry.find(name) for name in ("mezo", "conmezo", "zo-adamm")}
    methods["ConMeZO as a plugin"] = registry.of_class(_Plugin)
    for name, method in methods.items():
        trainer = Trainer(setup, build_problem(setup, "cpu"), method, {}, "cpu")
        for _ in range(5):
            trainer.step()
        before = trainer.ledger.seconds
        with _timing_guards() as spent:
            for _ in range(_STEPS):
                trainer.step()
        whole, guarding = (trainer.ledger.seconds - before) / _STEPS, spent() / _STEPS
        detail = f"{guarding * 1e3:.2g} of {whole * 1e3:.3g} ms"
        yield f"Guards in a pocket step, {name}", f"{guarding / whole:.1%}", detail


@contextlib.contextmanager
def _timing_guards() -> Iterator[Callable[[], float]]:
    """All that surrounds a step's passes and its calls of the closure, but not those."""
    seconds = [0.0]

    def counted(function: Callable, sign: int) -> Callable:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            start = time.perf_counter()
            result = function(*args, **kwargs)
            seconds[0] += sign * (time.perf_counter() - start)
            return result

        return wrapper

    evaluate = SteppingOptimizer._evaluate

    def evaluate_without_closure(optimizer: Any, closure: Callable) -> Any:
        return counted(evaluate, 1)(optimizer, counted(closure, -1))

    with contextlib.ExitStack() as stack:
        patch = functools.partial(mock.patch.object, SteppingOptimizer)
        stack.enter_context(patch("_evaluate", evaluate_without_closure))
        for name in ("_begin", "_before_pass", "_end", "_note_step"):
            stack.enter_context(patch(name, counted(getattr(SteppingOptimizer, name), 1)))
        yield lambda: seconds[0]


if __name__ == "__main__":
    print(f"{describe_hardware('cpu')}\n\n| Measurement | Result | Figures |\n| --- | ---: | --- |")
    for row in guards():
        print(f"| {' | '.join(row)} |", flush=True)

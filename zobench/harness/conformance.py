"""The checks that every method must pass to be compared fairly: `zobench check`."""

import inspect
import math
import random
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from zobench import registry, user_code
from zobench.errors import NonFiniteLossError, StepError, UsageError
from zobench.estimators.adapter import TorchOptimizerAdapter
from zobench.estimators.base import ZOEstimator
from zobench.estimators.validation import Around, Choice
from zobench.tensor_files import read_tree, write_tree

_SHAPES = {"layers.0.weight": (7, 5), "layers.0.bias": (5,), "layers.1.weight": (3, 2, 4)}
_SHAPES["layers.2.weight"] = (3, 7)
_STEPS = 5


@dataclass(frozen=True)
class Finding:
    check: str
    problem: str | None
    """What is wrong and how to mend it, or None if the check passed."""
    note: str | None = None
    """Why the check was not made, or a shortcoming that does not affect a comparison."""


class _Trial:
    """A method at work on a small model of two linear layers and more, with four examples."""

    def __init__(self, method: Any, dtype: Any = torch.float64, **settings: Any) -> None:
        generator = torch.Generator().manual_seed(0)
        self.params = [
            torch.nn.Parameter(torch.randn(shape, generator=generator).to(dtype))
            for shape in _SHAPES.values()
        ]
        self.method, self.seed = method, settings.pop("seed", 1)
        settings = {"lr": 1e-3, "eps": 1e-3, **settings}
        self.settings = {name: value for name, value in settings.items() if method.accepts(name)}
        self.start = self.weights()
        self._inputs = torch.randn(4, 2, 5, generator=generator).to(dtype)
        self._model = torch.nn.Sequential(*(torch.nn.Linear(1, 1, False, "meta") for _ in range(2)))
        self._model[0].weight, self._model[1].weight = self.params[0], self.params[-1]

    def build(self, params: list[Any] | None = None) -> Any:
        """As a run builds it: with names, and with global generators of its own."""
        named = dict(zip([*_SHAPES, "twin"], params or self.params, strict=False))
        return registry.of_class(self.method).build(named, self.seed, self.settings)

    def loss(self) -> torch.Tensor:
        outputs = self._model(self._inputs).double()
        losses = self.weights().square().sum() / 2 + outputs.square().mean((1, 2)) / 100
        return losses if self.method.per_example else losses.mean()

    def weights(self) -> torch.Tensor:
        return torch.cat([p.detach().double().flatten() for p in self.params])

    def train(self, optimizer: Any = None, steps: int = _STEPS) -> torch.Tensor:
        optimizer = optimizer or self.build()
        for _ in range(steps):
            optimizer.step(self.loss, anchor=self.loss)
        return self.weights()


class _NotChecked(Exception):
    """A check does not apply to this method."""


def _advice(method: type, for_estimator: str, for_torch_optimizer: str) -> str:
    return for_torch_optimizer if issubclass(method, TorchOptimizerAdapter) else for_estimator


def _descends(method: type) -> str | None:
    for lr in (1e-2, 1e-3, 1e-4):
        trial = _Trial(method, lr=lr)
        try:
            before = trial.loss().mean()
            trial.train(steps=40)
            if trial.loss().mean() < before - 1e-6:
                return None
        except StepError as error:
            if not isinstance(error, NonFiniteLossError):
                raise
    return "40 steps did not lower a loss at any lr from 1e-4 to 1e-2. Check the update's sign."


def _restores(method: Any) -> str | None:
    def rates(names: Any) -> dict[str, float]:
        return {name: 0.0 for name in names if name == "lr" or name.endswith("_lr")}

    trial = _Trial(method)
    if issubclass(method, TorchOptimizerAdapter):
        if not method.accepts("lr"):
            raise _NotChecked("It takes no lr to set to 0.")
        # It may read its rate only at construction, and may refuse 0 there.
        trial.settings |= dict.fromkeys(rates([*method.options, "lr"]), 1e-30)
    optimizer = trial.build()
    for group in optimizer.param_groups:
        group.update(rates(group))
    drift = (trial.train(optimizer) - trial.start).abs().max()
    if drift <= 1e-9:
        return None
    return (
        f"With the learning rate at 0 the weights moved by up to {drift:.2g}, so a probe is not "
        "undone. "
    ) + _advice(
        method,
        "Probe through slope() or loss_at(), and read the rate from param_groups.",
        "Subtract the very noise that was added.",
    )


def _repeats(method: type) -> str | None:
    fix = _advice(
        method,
        "Take all noise from self.noise().",
        "Take an argument called seed, or draw from the global generators, which a run seeds.",
    )
    first = _Trial(method).train()
    if not torch.equal(first, _Trial(method).train()):
        return f"Two runs with one seed gave different weights. {fix}"
    if torch.equal(first, _Trial(method, seed=2).train()):
        return f"Seeds 1 and 2 gave the same weights. {fix}"
    return None


def _leaves_global_generators(method: type) -> str | None:
    def states() -> dict[str, Any]:
        return {
            "torch": torch.get_rng_state().tolist(),
            "NumPy": repr([np.asarray(part).tolist() for part in np.random.get_state()]),
            "Python": random.getstate(),
        }

    # A method that reseeds would otherwise end where its previous run ended.
    torch.rand(1), np.random.random(), random.random()
    before = states()
    trial = _Trial(method)
    optimizer = method(trial.params, seed=trial.seed, **trial.settings)
    optimizer.name_parameters(zip(_SHAPES, trial.params, strict=True))
    trial.train(optimizer)
    used = [name for name, state in states().items() if state != before[name]]
    if not used:
        return None
    return (
        f"It draws from or reseeds the global generator of {' and '.join(used)}, which couples it "
        "to everything else in the process. "
    ) + _advice(method, "Take all noise from self.noise().", "Draw from a torch.Generator.")


def _resumes(method: type) -> str | None:
    expected = _Trial(method).train(steps=2 * _STEPS)
    trial = _Trial(method)
    optimizer = trial.build()
    trial.train(optimizer)
    resumed = trial.build()
    with tempfile.TemporaryDirectory() as folder:
        write_tree(Path(folder, "state"), optimizer.state_dict())
        resumed.load_state_dict(read_tree(Path(folder, "state")))
    if torch.equal(trial.train(resumed), expected):
        return None
    return (
        "A new optimizer loaded from state_dict() went on differently, so some state is missing "
        "from it. "
    ) + _advice(
        method,
        "Keep tensors in self.buffer() and numbers in self.scalars.",
        "Keep state in the optimizer's attributes, not in its class or module.",
    )


def _respects_frozen_and_tied(method: type) -> str | None:
    trial, fix = _Trial(method), _advice(method, " Work on self.weights.", "")
    frozen = trial.params[0].requires_grad_(False)
    before = frozen.clone()
    trial.train()
    if not torch.equal(frozen, before):
        return "A parameter with requires_grad=False changed." + fix
    trial = _Trial(method)
    twin = torch.nn.Parameter(trial.params[0].data)
    if not torch.equal(trial.train(trial.build([*trial.params, twin])), _Trial(method).train()):
        return "A tied parameter that is listed twice is treated as two." + fix
    return None


def _survives_failures(method: type) -> str | None:
    expected = _Trial(method).train(steps=3)
    for fail in (lambda: math.nan, lambda: 1 / 0):
        trial = _Trial(method)
        optimizer = trial.build()
        for _ in range(3):
            before = trial.weights()
            # Fail at the first call, then at the second, and so on until the step gets through.
            for failing_call in range(1000):
                calls = iter([trial.loss] * failing_call + [fail])
                try:
                    optimizer.step(lambda calls=calls, loss=trial.loss: next(calls, loss)())
                except StepError:
                    if not torch.allclose(trial.weights(), before, rtol=0, atol=1e-9):
                        return "A failed closure left the weights changed. Update after all probes."
                    continue
                if next(calls, None) is None:
                    return "A non-finite loss did not raise a StepError. Measure with loss_at()."
                break
        if not torch.allclose(trial.weights(), expected, rtol=0, atol=1e-6):
            return "A failed step changed the method's state. Change it only after the last probe."
    return None


def _handles_every_dtype(method: type) -> str | None:
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        trial = _Trial(method, dtype, lr=1e-4, eps=1e-2)
        if not trial.train(steps=3).isfinite().all():
            fix = _advice(method, 'Give large state precision="full".', "Keep state in float32.")
            return f"The weights overflowed in {dtype}. {fix}"
    return None


def _refuses_bad_settings(method: Any) -> str | None:
    for name in filter(method.accepts, ("lr", "eps")):
        try:
            _Trial(method, **{name: -1.0}).build()
        except (ValueError, AssertionError):
            continue
        fix = _advice(method, f"Pass {name} on to ZOEstimator.__init__.", "Raise a ValueError.")
        return f"{name}=-1 was accepted. {fix}"
    return None


def _can_be_tuned(method: Any) -> str | None:
    defaults = _Trial(method).build().defaults
    if "lr" not in defaults and method.search_space is TorchOptimizerAdapter.search_space:
        raise _NotChecked("It takes no lr, so `zobench tune` needs a search_space or a [grid].")
    for name, dimension in method.search_space.items():
        if name not in defaults or not isinstance(dimension, Around | Choice):
            return f"search_space[{name!r}] must map one of {list(defaults)} to Around or Choice."
        ends = [dimension.at(end, defaults[name]) for end in (0, 1)]
        for value in dimension.values if isinstance(dimension, Choice) else ends:
            _Trial(method, **{name: value}).build()
    return None


CHECKS: dict[str, Callable[[Any], str | None]] = {
    "lowers a simple loss": _descends,
    "restores the weights after probing": _restores,
    "same seed, same weights": _repeats,
    "leaves the global generators alone": _leaves_global_generators,
    "resumes from state_dict": _resumes,
    "frozen and tied parameters": _respects_frozen_and_tied,
    "a failed closure changes nothing": _survives_failures,
    "float32, float16 and bfloat16": _handles_every_dtype,
    "refuses invalid hyperparameters": _refuses_bad_settings,
    "search space": _can_be_tuned,
}


# These compare runs bit for bit, which says nothing new of a method that does not repeat itself.
_NEED_REPEATS = (_resumes, _respects_frozen_and_tied, _survives_failures)
# A run spares a method these. One that makes its own passes is taken as it is.
_HARMLESS_IN_A_RUN = (
    _leaves_global_generators,
    _respects_frozen_and_tied,
    _survives_failures,
    _refuses_bad_settings,
)


def check(method: str | type) -> list[Finding]:
    """Run every check on a class, a method's name or ``file.py:Class``."""
    found = registry.find(method) if isinstance(method, str) else registry.of_class(method)
    if found.first_order:
        raise UsageError(f"{method} is a first-order reference row, not a ZOEstimator.")
    return list(_findings(found.load()))


def _findings(method: Any) -> Iterator[Finding]:
    own = method.optimizer_class if issubclass(method, TorchOptimizerAdapter) else method
    file = getattr(sys.modules.get(own.__module__), "__file__", "")
    try:
        trial = _Trial(method, lr=1e-6)
        trial.train(optimizer := trial.build(), steps=2)
    except Exception as error:
        first, *others = CHECKS
        yield Finding(first, f"It raised {_describe(error, file)}")
        yield from (Finding(name, None, "Not checked, as it cannot step.") for name in others)
        return
    raised, repeats = set[str](), True
    for name, run_check in CHECKS.items():
        try:
            if run_check in _NEED_REPEATS and not repeats:
                raise _NotChecked("Not checked, as it does not repeat with one seed.")
            problem = run_check(method)
            if run_check is _repeats:
                repeats = not (problem or "").startswith("Two runs")
            problem = problem and f"{problem}{_where(own)}"
        except _NotChecked as reason:
            yield Finding(name, None, str(reason))
            continue
        except Exception as error:
            if (problem := f"It raised {_describe(error, file)}") in raised:
                yield Finding(name, None, "Not checked, as it raised the error above.")
                continue
            raised.add(problem)
        if problem and run_check in _HARMLESS_IN_A_RUN and not optimizer.uses_kernels:
            yield Finding(name, None, f"Harmless in a run, but not in your own code: {problem}")
        else:
            yield Finding(name, problem)


def _describe(error: BaseException, file: str) -> str:
    text = user_code.describe(error, file)
    return re.sub(r"\(line (\d+)\)$", lambda at: f"({Path(file).name}, line {at[1]})", text)


def _where(method: Any) -> str:
    """The line at which the method's step begins."""
    function = method.advance if issubclass(method, ZOEstimator) else method.step
    code = getattr(inspect.unwrap(function), "__code__", None)
    return f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""

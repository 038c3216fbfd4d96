"""What a worker keeps from one run for the next: the model, the tokenised rows, and step 0."""

import gc
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import psutil
import torch

from zobench.kernels.matmul import choose_matmul
from zobench.kernels.torch_internals import drop_hooks
from zobench.training import machine
from zobench.training.problem import (
    Problem,
    build_problem,
    load_model,
    model_settings,
    require_unchanged,
)
from zobench.training.spec import Setup

Result = TypeVar("Result")
_SPARE_MEMORY = 4  # times the trained weights; with less, each run loads them again


@dataclass
class Start:
    """A problem at its pristine weights, with what earlier runs have found out about those."""

    problem: Problem
    known: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, work: Callable[[], Result]) -> Result:
        if key not in self.known:
            self.known[key] = work()
        return self.known[key]


class _CachedModel:
    def __init__(self, key: Hashable, setup: Setup, device: str) -> None:
        self.key = key
        self.model, self.warnings = _with_warnings(lambda: load_model(setup, device))
        self.warnings_by_task: dict[str, list[str]] = {}
        self.latest: tuple[Hashable, Start] | None = None
        trained = list(self.model.trainable().values())
        room = psutil.virtual_memory().available > _SPARE_MEMORY * sum(p.nbytes for p in trained)
        # On the host, so that a GPU holds the weights once.
        self.pristine = [
            (p, p.data, p.detach().to("cpu", copy=True), dict(vars(p))) for p in trained if room
        ]

    def restore(self) -> None:
        """A method may also have rebound a parameter, frozen it, or left something on it."""
        for parameter, home, values, attributes in self.pristine:
            parameter.__dict__ = dict(attributes)
            drop_hooks(parameter)
            parameter.grad = None
            parameter.data = home.copy_(values)
            parameter.requires_grad_(True)


_cached: _CachedModel | None = None


def start_of(setup: Setup, device: str, keep: bool) -> Start:
    global _cached
    if not keep or setup.data is None:
        return Start(build_problem(setup, device))
    settings = model_settings(setup, device)
    is_seeded = settings.trainable in ("lora", "prefix") or settings.classes
    key = setup.model, settings, setup.seed if is_seeded else None
    if _cached and _cached.key == key and _cached.pristine:
        require_unchanged(setup)
        choose_matmul(settings.matmul, torch.device(device))
        _cached.restore()
    else:
        clear()
        _cached = _CachedModel(key, setup, device)
    of_any_length = setup.suite.model_copy(update={"limit": None, "evaluations": 1})
    cached, rows = _cached, (setup.task_fingerprint, setup.data.fingerprint, of_any_length)
    # The shortcuts are settled, and so warned of, once for each task.
    said = cached.warnings_by_task.setdefault(setup.task_fingerprint, [])
    if cached.latest is None or cached.latest[0] != rows:
        problem, raised = _with_warnings(lambda: build_problem(setup, device, cached.model))
        cached.latest, said[:] = (rows, Start(problem)), dict.fromkeys(said + raised)
    for text in cached.warnings + said:
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return cached.latest[1]


def clear() -> None:
    global _cached
    if _cached is not None:
        is_frozen, _cached = not any(each is _cached for each in gc.get_objects()), None
        if is_frozen:  # by a worker, along with the libraries
            gc.unfreeze()
        machine.release_memory()


def _with_warnings(work: Callable[[], Result]) -> tuple[Result, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        result = work()
    return result, [str(each.message) for each in caught if each.category is RuntimeWarning]

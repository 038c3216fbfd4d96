"""`doctor --full`: what a method's step costs on a stand-in model."""

import functools
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import torch

from zobench.harness.costs.task_costs import timed
from zobench.harness.doctor.model_checks import Subject, loaded, stock_loss
from zobench.kernels.program import Backend, Call
from zobench.registry import Method
from zobench.results.trials import rates_of
from zobench.training.batches import BatchOrder
from zobench.training.device import machine
from zobench.training.device.memory import PeakMemory
from zobench.training.optimizers import resolve_hyperparameters
from zobench.training.trainer import Trainer

TEXTBOOK = "textbook MeZO"
# Even numbers, because MeZO-SVRG's steps alternate between two kinds.
_FIRST_STEPS, _TIMED_STEPS = 2, 4


class StepCost(NamedTuple):
    method: str
    seconds: float
    peak_bytes: int
    passes: Sequence[float] = ()
    """For each kind of pass over the matrices, its bytes a second over those of a plain copy."""


def step_cost(subject: Subject, method: Method) -> StepCost:
    setup, _, problem = loaded(subject)
    settings = resolve_hyperparameters(method, setup.suite.hyperparameters(method.name, setup.task))
    # So that no method spoils the weights for the next.
    settings |= {name: 1e-3 * rate for name, rate in rates_of(settings).items() if rate}
    trainer = Trainer(setup, problem, method, settings, subject.device)
    seconds, peak = _measured(lambda step: trainer.step(), subject.device, problem.model_bytes)
    if method.first_order or not trainer.optimizer.uses_kernels:
        return StepCost(method.name, seconds, peak)
    space, rates = trainer.optimizer.weights.space, dict[Any, list[float]]()
    space.backends = [_Timed(backend, subject.device, rates) for backend in space.backends]
    trainer.step(), trainer.step()
    shares = [fmean(each) / copy_rate(subject.device) for each in rates.values()]
    return StepCost(method.name, seconds, peak, shares)


def textbook_cost(subject: Subject) -> StepCost:
    """MeZO as released trainers run it: noise tensor by tensor, around the padded stock model."""
    setup, _, problem = loaded(subject)
    order, generator = (
        BatchOrder(problem.train_size, setup.suite, 0),
        torch.Generator(subject.device),
    )

    def shift(step: int, size: float) -> None:
        generator.manual_seed(step)
        for weight in problem.parameters.values():
            like: dict[str, Any] = {"dtype": weight.dtype, "device": weight.device}
            weight.add_(torch.normal(0, 1, weight.shape, generator=generator, **like), alpha=size)

    closures = [
        stock_loss(subject, order.minibatch(step), padded=True)
        for step in range(_FIRST_STEPS + _TIMED_STEPS)
    ]

    @torch.no_grad()
    def take(step: int, eps: float = 1e-3) -> None:
        shift(step, eps)
        ahead = float(closures[step]())
        shift(step, -2 * eps)
        behind = float(closures[step]())
        shift(step, eps)
        shift(step, -1e-9 * (ahead - behind) / (2 * eps))

    return StepCost(TEXTBOOK, *_measured(take, subject.device, problem.model_bytes))


@functools.cache
def copy_rate(device: str) -> float:
    """The bytes a second that a plain copy reads and writes, far beyond any cache."""
    source = torch.ones(1 << (25 if device == "cpu" else 28), device=device)
    copy = functools.partial(torch.empty_like(source).copy_, source)
    return 2 * source.nbytes / min(timed(copy, device)[1] for _ in range(4))


def _measured(take: Callable[[int], Any], device: str, held: int) -> tuple[float, int]:
    machine.release_memory()
    memory, steps = PeakMemory(device, held), range(_FIRST_STEPS + _TIMED_STEPS)
    with memory.watching():
        for step in steps[:_FIRST_STEPS]:
            take(step)
    seconds = [timed(functools.partial(take, step), device)[1] for step in steps[_FIRST_STEPS:]]
    return fmean(seconds), memory.read()


class _Timed:
    """A back end that notes the rate at which each program moves the matrices."""

    def __init__(self, backend: Backend, device: str, rates: dict[Any, list[float]]) -> None:
        self.name, self._backend, self._device, self._rates = backend.name, backend, device, rates

    def run(self, call: Call) -> list[Any]:
        sums, seconds = timed(functools.partial(self._backend.run, call), self._device)
        if call.slab.matrices:
            moved = call.slab.size * call.program.bytes_per_weight
            self._rates.setdefault(call.program, []).append(moved / seconds)
        return sums

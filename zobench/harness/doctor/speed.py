"""What each method's step costs on this machine, beside the paper's figures."""

import functools
import itertools
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

import torch
from tabulate import tabulate

from zobench.budgets import duration
from zobench.harness.costs.timer import Turn, take_turn, timed, trainer_for
from zobench.harness.doctor.runner import Check, CheckJob
from zobench.harness.inputs import gather
from zobench.kernels.program import Backend, Call
from zobench.registry import Method
from zobench.results.analysis.published import read_published
from zobench.suites.reading import load_suite
from zobench.training import machine, model_cache
from zobench.training.batches import BatchLoss
from zobench.training.device.memory import PeakMemory
from zobench.training.job import needs_of
from zobench.training.problem import FineTuning, Problem
from zobench.training.spec import Setup
from zobench.training.trainer import Trainer

log = logging.getLogger(__name__)
_OPT_TASKS = ("sst2", "boolq", "squad", "drop")
TIMED_TASKS = {
    "roberta": ("sst2", "sst5", "snli", "mnli", "rte", "trec"),
    "opt": _OPT_TASKS,
    "opt-13b": _OPT_TASKS,
}
"""For each of the paper's suites, the tasks on which it timed that family of models."""
TIMED_METHODS = ("mezo", "conmezo")
_HEADERS = [
    *("task", "method", "options", "kernels", "s/step", "peak MiB", "passes, % of a copy"),
    *("over its forwards", "eager: s/step", "over its forwards"),
]
_PUBLISHED = {"seconds_per_step": "paper's s/step", "peak_mib": "paper's MiB"}


class StepCost(NamedTuple):
    title: str
    """Of its table."""
    like: str
    """The paper's model that it can be set beside, if any."""
    task: str
    method: str
    options: str
    kernels: str
    seconds: float
    peak_mib: int
    passes: str
    """For each kind of pass over the matrices, its bytes a second over those of a plain copy."""
    over_forwards: float | None = None
    """The step's seconds over those of as many bare forward passes as it makes."""
    eager_seconds: float | None = None
    """Where the passes are CUDA graphs, the same two figures without them."""
    eager_over_forwards: float | None = None


@dataclass
class CostTable:
    title: str
    rows: list[StepCost] = field(default_factory=list)

    def __str__(self) -> str:
        published = published_costs(self.rows[0].like)
        metrics = _PUBLISHED if published else {}
        lines = [
            [*row[2:], *(published.get((row.task, row.method, metric)) for metric in metrics)]
            for row in self.rows
        ]
        table = tabulate(
            lines, [*_HEADERS, *metrics.values()], "github", floatfmt=".5g", missingval="–"
        )
        credit = "\nThe paper's: Behric et al. (2026), measured on an H100 with real weights."
        return f"{self.title}:\n\n{table}{credit if published else ''}"


def published_costs(model: str) -> dict[tuple[str, str, str], float]:
    """The paper's figures on an H100, by task, method and metric."""
    figures = read_published(Path("paper")).figures
    timed = (each for each in figures if (each.experiment, each.model) == ("h100", model))
    return {(each.task, each.method, each.metric): each.mean for each in timed}


def speed_jobs(source: Any, given: Mapping[str, Any], on_gpu: bool) -> Iterator[CheckJob]:
    """One for each value of ``compile`` and ``matmul`` that can matter, unless they are given."""
    own = load_suite(source).suite
    keys = {"tasks": TIMED_TASKS.get(str(source), own.tasks), "methods": TIMED_METHODS, **given}
    suite = load_suite(source, keys).suite
    compiles = [False, True] if suite.has_model and "compile" not in given else [suite.compile]
    has_tf32 = on_gpu and suite.dtype == "float32" and "matmul" not in given
    for compiled, matmul in itertools.product(
        compiles, ["float32", "tf32"] if has_tf32 else [suite.matmul]
    ):
        variant = suite.model_copy(update={"compile": compiled, "matmul": matmul})
        inputs, name = gather(variant, suite.seeds[:1]), f"speed of {own.name}, {_options(variant)}"
        if compiled:
            _announce_graphs(name, len(suite.tasks))
        checks = [Check(name, partial(_prepare, inputs.setups[0]))]
        for setup, method in itertools.product(inputs.setups, inputs.methods):
            work = partial(_own_step_cost, setup, method, own.model)
            checks.append(Check(f"{name}: {setup.task} {method.name}", work, after=name))
        yield CheckJob(checks, needs_of(inputs.setups[0]))


def step_cost(
    title: str, like: str, setup: Setup, problem: Problem, method: Method, device: str
) -> StepCost:
    problem.begin_run()
    machine.release_memory()
    memory = PeakMemory(device, problem.model_bytes)
    trainer, rates = trainer_for(method, setup, problem, device), dict[Any, list[float]]()
    # A compiled graph cannot be watched.
    turn = take_turn(trainer, None if setup.suite.compile else memory)
    peak, optimizer = memory.read() >> 20, trainer.optimizer
    ratio, eager = _over_forwards(turn, trainer), list[float]()
    if isinstance(problem, FineTuning) and "graphs" in problem.shortcuts and not problem.graphs:
        del trainer, optimizer
        trainer = trainer_for(method, setup, problem.without("graphs"), device)
        eager_turn, optimizer = take_turn(trainer), trainer.optimizer
        eager = [eager_turn.step_seconds, _over_forwards(eager_turn, trainer)]
    if not method.first_order and optimizer.uses_kernels and setup.model:
        space = optimizer.weights.space
        space.backends = [_Timed(backend, device, rates) for backend in space.backends]
        trainer.step(), trainer.step()
    passes = ", ".join(f"{100 * fmean(each) / _copy_rate(device):.0f}" for each in rates.values())
    names = setup.task, method.name, _options(setup.suite), optimizer.backend
    return StepCost(title, like, *names, turn.step_seconds, peak, passes, ratio, *eager)


def _over_forwards(turn: Turn, trainer: Trainer) -> float:
    rows = trainer.order.minibatch(0)
    bare = BatchLoss.on(trainer.problem, rows, trainer.micro_batch)
    seconds = median(timed(bare, trainer.device)[1] for _ in range(5))
    return round(turn.with_load * len(rows) / seconds, 2)


def _prepare(setup: Setup) -> str:
    device = machine.resolve_device(setup.suite.device)
    model_cache.start_of(setup, device, keep=True)
    return f"on {machine.describe_hardware(device)}"


def _own_step_cost(setup: Setup, method: Method, like: str) -> StepCost:
    device = machine.resolve_device(setup.suite.device)
    title = f"{setup.described(device).model} on {machine.describe_hardware(device)}"
    setup = setup.for_row(method, setup.suite.hyperparameters(method.name, setup.task))
    problem = model_cache.start_of(setup, device, keep=True).problem
    return step_cost(title, like, setup, problem, method, device)


def _options(suite: Any) -> str:
    used = {"compile": suite.compile, "tf32": suite.matmul == "tf32"}
    return " + ".join(name for name in used if used[name]) or "default"


def _announce_graphs(check: str, tasks: int) -> None:
    from zobench.models.fast.graph_shapes import MOST_SHAPES

    log.warning(
        "The %s first compiles up to %d graphs, off the clock. At an estimated minute each for a "
        "large model, that is %s. --set compile=false leaves it out.",
        *(check, graphs := tasks * MOST_SHAPES, duration(60 * graphs)),
    )


@functools.cache
def _copy_rate(device: str) -> float:
    """The bytes a second that a plain copy reads and writes, far beyond any cache."""
    source = torch.ones(1 << (25 if device == "cpu" else 28), device=device)
    copy = functools.partial(torch.empty_like(source).copy_, source)
    return 2 * source.nbytes / min(timed(copy, device)[1] for _ in range(4))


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

"""One step on the clock. Every method, and the calibration, goes through here."""

import math
import time
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from zobench.estimators.core.objective import Objective
from zobench.kernels.program import compile_seconds
from zobench.migrations import LATEST
from zobench.registry import Method
from zobench.results.schema import Evaluation
from zobench.training.batches import (
    AdaptiveBatchSize,
    BatchLoss,
    BatchOrder,
    micro_batch_size,
    sizes_anchor_by_tokens,
)
from zobench.training.costs import CostCounter
from zobench.training.device.memory import PeakMemory
from zobench.training.device.watchdog import Watchdog
from zobench.training.machine import synchronise
from zobench.training.movement import Movement
from zobench.training.optimizers import TOY_STEPS, build_optimizer, toy_copies, toy_steps
from zobench.training.problem import Problem
from zobench.training.spec import Setup

_WORTH_REPEATING = 1.0  # seconds; in a longer pass, first-use costs no longer matter


class Trainer:
    def __init__(
        self,
        setup: Setup,
        problem: Problem,
        method: Method,
        hyperparameters: Mapping[str, Any],
        device: str,
        algorithm_version: int = LATEST,
        price: Mapping[str, Any] | None = None,
        hang_seconds: float | None = None,
    ) -> None:
        """With ``price``, an example costs its ``ordinary`` or ``anchored`` seconds."""
        self._price = price
        problem.begin_run()
        suite, params = setup.suite, problem.parameters
        self.problem, self.device, self.objective = problem, device, setup.objective
        self.order = BatchOrder(problem.train_size, suite, setup.seed)
        self.micro_batch = AdaptiveBatchSize(micro_batch_size(suite))
        count = sum(parameter.numel() for parameter in params.values())
        has_reward = bool(setup.data and setup.data.scoring.reward)
        self._watchdog = Watchdog(hang_seconds or suite.hang_seconds, count, has_reward)
        toys = toy_copies(params)
        toy = build_optimizer(method, toys, hyperparameters, 0, suite.rounding, algorithm_version)
        steps = islice(toy_steps(toy, toys.values(), self._watchdog), TOY_STEPS)
        calls = {step.anchored: step.passes for step in steps}
        self.costs = CostCounter.expecting(calls.get(False, [2, 0]), calls.get(True, [0, 2]))
        self.optimizer = build_optimizer(
            method, params, hyperparameters, setup.seed, suite.rounding, algorithm_version
        )
        self.optimizer.knows_model = not suite.compile and suite.has_model
        if setup.widens and not method.first_order:
            self.optimizer.scalars["widens"] = True
        self.movement = Movement(params.values())
        self.losses = array("d")
        """Every loss that the optimizer was given, from which its path can be rebuilt."""
        self.seconds_per_example = 0.0
        self.memory: PeakMemory | None = None
        """A meter whose time is not the method's."""
        self.model_seconds = 0.0
        """What the steps have spent waiting for losses."""
        self._later_steps: dict[bool, list[float]] = {}
        """By whether they use the large batch: the seconds of the steps, and of their losses."""
        self._anchor_by_tokens = algorithm_version >= 2 and sizes_anchor_by_tokens(suite, device)
        self._first_order = method.first_order

    def warm_up(self) -> None:
        """Time the model on the first batch without changing it."""
        rows = self.order.minibatch(0)
        for _ in range(2):
            closure = BatchLoss.on(self.problem, rows, self.micro_batch)
            start = self._clock()
            closure.backward() if self._first_order else closure()
            seconds = self._clock() - start
            self.seconds_per_example = seconds / closure.examples
            if seconds > _WORTH_REPEATING:
                break

    def expected_cost(self) -> tuple[int, float]:
        """The examples and seconds that the next step is likely to take."""
        costs, anchored = self.costs, self.optimizer.needs_anchor()
        passes = costs.spending(anchored).passes
        rows = len(self.order.minibatch(costs.steps))
        examples = passes.minibatch * rows + passes.anchor * self.order.anchor_size
        seconds = examples * costs.seconds_per_example(anchored, self.seconds_per_example)
        return examples, self._charge(anchored, examples, seconds)

    def step(self) -> float:
        """Take a step and enter its cost, even if it fails. Returns the training loss."""
        step, anchored = self.costs.steps, self.optimizer.needs_anchor()
        with self._watchdog.step():
            return self._step(step, anchored)

    def _step(self, step: int, anchored: bool) -> float:
        tokens, start, waited = self.problem.generated_tokens, self._clock(), self.model_seconds
        order, rows = self.order, self.order.minibatch(step)
        closure = self._loss_on(lambda: rows, len(rows), by_tokens=False)
        anchor = self._loss_on(
            lambda: order.anchor(step), order.anchor_size, self._anchor_by_tokens
        )
        try:
            return float(self.optimizer.step(closure, anchor=anchor))
        finally:
            real = self._clock() - start
            self.costs.real_seconds += real
            if spent := self._later_steps.get(anchored):
                spent[:] = spent[0] + real, spent[1] + self.model_seconds - waited
            else:  # the first step of a kind also allocates
                self._later_steps[anchored] = [0.0, 0.0]
            self.costs.generated_tokens += self.problem.generated_tokens - tokens
            self.costs.charged_seconds += self.enter(anchored, closure, anchor, real)

    def _loss_on(self, draw: Callable[[], Sequence[int]], size: int, by_tokens: bool) -> BatchLoss:
        record, watched = self.losses.append, self._in_model
        return BatchLoss(self.problem, draw, size, self.micro_batch, record, by_tokens, watched)

    @contextmanager
    def _in_model(self) -> Iterator[None]:
        start = self._now()
        try:
            with self._watchdog.model_call():
                yield
        finally:
            self.model_seconds += self._now() - start

    def overhead(self, anchored: bool) -> float:
        """The seconds of steps over those of their losses. Other load slows both alike."""
        whole, model = self._later_steps.get(anchored, (0.0, 0.0))
        return whole / model if model > 0 else 1.0

    @property
    def overrun(self) -> float:
        """What the steps took, over what they would have with the overhead that was priced."""
        if not (overheads := (self._price or {}).get("overheads")):
            return math.nan
        kinds = self._later_steps.items()
        expected = sum(model * overheads[anchored] for anchored, (_, model) in kinds)
        return sum(whole for _, (whole, _) in kinds) / expected if expected > 0 else math.nan

    def never_moved(self, curve: Sequence[Evaluation]) -> bool:
        """Whether steps were taken, and neither the weights nor the dev loss show it."""
        steps = self.costs.steps
        # The loss would give away a method that moves only weights outside the sample.
        is_flat = all(math.isclose(row.dev_loss, curve[0].dev_loss, rel_tol=1e-4) for row in curve)
        return steps > 0 and is_flat and self.movement.is_only_rounding(steps)

    def enter(self, anchored: bool, closure: Objective, anchor: Objective, real: float) -> float:
        """Count a step that took ``real`` seconds, and return the seconds that it is charged."""
        examples = closure.examples + anchor.examples
        seconds = self._charge(anchored, examples, real)
        self.costs.record(anchored, [closure.passes, anchor.passes], examples, seconds)
        return seconds

    def _charge(self, anchored: bool, examples: int, real: float) -> float:
        if not self._price:
            return real
        return max(examples, 1) * self._price["anchored" if anchored else "ordinary"]

    def _clock(self) -> float:
        synchronise(self.device)
        return self._now()

    def _now(self) -> float:
        generators = getattr(self.optimizer, "private_generators", None)
        not_its_own = self.micro_batch.lost_seconds + (generators.seconds if generators else 0)
        not_its_own += self.memory.seconds if self.memory else 0
        return time.perf_counter() - compile_seconds() - not_its_own

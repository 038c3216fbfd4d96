"""One guarded step: what has to happen around a method's passes and its calls of the closure."""

import contextlib
import math
import warnings
import weakref
from typing import Any

import numpy as np
import torch

from zobench.errors import ClosureError, UsageError
from zobench.estimators.core import ranks
from zobench.estimators.core.generators import SameDraws
from zobench.estimators.core.objective import Closure, ClosureObjective, Objective
from zobench.estimators.core.position import ExactPosition, Position, UnwrittenPosition
from zobench.estimators.core.state import StatefulOptimizer
from zobench.estimators.core.substitution import Substitution
from zobench.kernels.noise import noise_key
from zobench.kernels.torch_internals import eagerly_under
from zobench.kernels.window import View, Window

_FLAT_STEPS = 20
UNPROBED = "unprobed weights"
WINDOW_SHARE = 0.04


class SteppingOptimizer(StatefulOptimizer):
    rate_ends_at = 0
    """The step at which a linearly falling rate reaches zero, or 0 for a constant rate."""
    knows_model = False
    """Whether the closure reads the weights through torch alone, as the harness's models do."""
    most_copied = 1 << 22
    """A copy of so few weights costs nothing, and is faster than a window on them."""
    closure_may_draw = True
    _draws: SameDraws
    _flat_steps = 0
    _fault: str
    """Why the current step must be abandoned, if it must."""
    _warned: frozenset[str] = frozenset()
    _position: Position
    _losses: list[float]
    """The losses that `loss_at` has measured around the weights."""
    _all_losses: list[float]

    def advance(self, closure: Closure, anchor: Closure) -> None:
        """Take one step: measure with `slope` or `loss_at`, then call `descend`."""
        raise UsageError(f"{type(self).__name__} must implement advance(closure, anchor).")

    def step(self, closure: Any = None, anchor: Closure | None = None) -> float:  # type: ignore[override]
        """Update the weights, and return the mean of the losses measured around them.

        ``anchor`` is a closure over the large batch, for the methods that use one. If a closure
        raises or returns a non-finite loss, the probe is undone and a `StepError` is raised.
        """
        if not callable(closure):
            raise UsageError("step() needs a closure that takes no arguments and returns the loss.")
        self._refuse_inside_step("step")
        for group in self.param_groups if self.rate_ends_at else ():
            first = group.setdefault("undecayed_lr", group["lr"])
            group["lr"] = first * max(1 - self.steps / self.rate_ends_at, 0)
        self._begin()
        closures = [GuardedClosure(self, each) for each in (closure, anchor or closure)]
        generators = self.private_generators
        with torch.no_grad(), generators.in_use() if generators else contextlib.nullcontext():
            self._stepping = True
            try:
                self.advance(*closures)
            finally:
                self._stepping = False
                self._end()
        self._note_step()
        return self.mean_loss

    @property
    def mean_loss(self) -> float:
        """The mean of the losses measured around the weights in the latest step."""
        losses = self._losses or self._all_losses
        return sum(losses) / len(losses) if losses else math.nan

    def _begin(self) -> None:
        self._bind()
        if not self._ranks_checked:
            self._check_ranks()
        self._losses, self._all_losses, self._fault = [], [], ""
        self._position = self._new_position()
        self._is_audited, self._closure_ran = _is_audited(self.steps), False
        self._draws = SameDraws({slab.device for slab in self.weights.space.slabs})

    @property
    def widens(self) -> bool:
        """Whether its forward passes are computed in float32, whatever the model's dtype."""
        return bool(self.scalars.get("widens"))

    @property
    def probe_bytes(self) -> int:
        """What exact probes take: a window on the weights, or a copy of them."""
        if copy := self._buffers.get(UNPROBED):
            return sum(tensor.nbytes for tensor in copy.vector.held)
        return self._probe_window[1].nbytes if self._probe_window else 0

    @property
    def _is_exact(self) -> bool:
        return self.rounding == "exact" or (
            self.rounding == "auto" and self.weights.space.half_precision
        )

    def _new_position(self) -> Position:
        weights, own = (
            self.weights,
            weakref.proxy(self),
        )  # it keeps its position, and not the reverse

        def key(number: int) -> int:
            return noise_key(
                own.seed, own.steps, -number
            )  # negative streams are none of a method's

        is_large = weights.space.size > self.most_copied
        # Only an unwritten probe can be finer than the weights' own precision.
        is_unwritten = (self.widens and weights.space.half_precision) or (
            self._is_exact and is_large and self.knows_model
        )
        if is_unwritten:
            return UnwrittenPosition(weights, key if self._is_exact else None)
        if self._is_exact:
            return ExactPosition(weights, key, lambda: own.scratch(UNPROBED, 0.0, "weights", "all"))
        return Position(weights, round_restored=self.rounding == "released")

    def _substitution(self) -> contextlib.AbstractContextManager:
        if (unwritten := self._position.unwritten()) is None and not self.widens:
            return contextlib.nullcontext()
        view = View(self._window_on_weights(), *unwritten) if unwritten else None
        return eagerly_under(Substitution(view, self._binding.ordinals, self.widens))

    def _window_on_weights(self) -> Window:
        space = self.weights.space
        if self._probe_window is None or self._probe_window[0] != (space, self.widens):
            window = Window(space, "full" if self.widens else "weights", WINDOW_SHARE)
            self._probe_window = (space, self.widens), window
        return self._probe_window[1]

    def _end(self) -> None:
        self._follow_method(writes_state=True)
        if self._buffers_are_safe():
            self._position.settle({})
        torch.clear_autocast_cache()
        if self._fault:
            self._binding.hand_back()
            raise ClosureError(self._fault)

    def _note_step(self) -> None:
        self.uses_kernels = self._position.has_written or (self.uses_kernels and self.steps > 0)
        self.steps += 1
        self._state_needs_init = self._state_edited = False
        self._state_writes = self._count_state_writes()
        self._notice_flat_loss()

    def _check_ranks(self) -> None:
        if self.process_group is None:
            self.process_group = ranks.everyone()
        if self.process_group:
            plain = int | float | str | tuple
            settings = [
                {name: value for name, value in group.items() if isinstance(value, plain)}
                for group in self.param_groups
            ]
            facts = {"seed": self.seed, "steps": self.steps, "rounding": self.rounding}
            facts |= {"method": type(self).__name__, "hyperparameters": settings}
            trained = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
            ranks.require_agreement(self.process_group, trained, facts)
        self._ranks_checked = True

    def _follow_buffers(self) -> None:
        """State is followed as between steps, unless it is needed to undo a probe."""
        for name, buffer in self._buffers.items():
            if not buffer.has_moved(self.state):
                continue
            # A method that may rebind its own state cannot be told from a closure that does.
            if self._position.depends_on(buffer.vector) or not self._may_rebind:
                self._fault = self._fault or (
                    f"The optimizer's state changed during the step, so no update was made. Its "
                    f"{name!r} was moved or replaced. Do that between steps, or write it in place."
                )
            else:
                buffer.follow(self.state)
        self._closure_ran = False

    def _follow_closure(self) -> None:
        """Keep the kernels' addresses true. What cannot be followed is noted in `_fault`."""
        self._binding.follow(ours_too=False)
        self._fault, self._closure_ran = self._fault or self._binding.failure_reason or "", True
        if not self._buffers_are_safe():
            self._fault = "The optimizer's state was freed during the step. Reload the weights."

    def _follow_method(self, writes_state: bool) -> None:
        # Between two probes a method keeps off the tensors, which hold the first.
        if self._may_rebind and (writes_state or not self._position.is_displaced):
            self._binding.follow(ours_too=True)
            self._fault = self._fault or self._binding.failure_reason or ""
            self._follow_buffers()
        elif writes_state and self._closure_ran:
            self._follow_buffers()

    def _before_pass(self, writes_state: bool = True) -> Position:
        """The position, once it is safe to run kernels."""
        if not self._stepping:
            self._bind()
            return self._new_position()
        self._follow_method(writes_state or self._position.has_centre)
        if self._fault:
            raise ClosureError(self._fault)
        return self._position

    def _evaluate(self, closure: Closure, reads: bool = True) -> tuple[Any, float | None]:
        """What the closure returns, and that as a number, averaged over any ranks."""
        # Under autocast the model would otherwise read the copy that it cast for the last probe.
        torch.clear_autocast_cache()
        writes = self._count_writes() if self._is_audited else None
        try:
            try:
                # The harness's losses draw nothing, and many take less time than this check.
                with self._substitution(), self._draws.repeated(self.closure_may_draw):
                    value = self._reduced(closure())
            finally:
                self._follow_closure()
            if self._fault:
                raise ClosureError(self._fault)
            loss = _as_number(value) if reads else None
        except Exception:
            if self.process_group:  # the other ranks are waiting
                ranks.mean_over(self.process_group, math.nan, self.weights.held[0].device)
            raise
        if self._is_audited and writes != self._count_writes():
            self._warn_once(
                "The closure writes to trainable parameters or to the optimizer's state. A probe "
                "then cannot be undone faithfully. Make such changes between steps."
            )
        if self.process_group:
            given = math.nan if loss is None else loss
            mean = ranks.mean_over(self.process_group, given, self.weights.held[0].device)
            if loss is not None:
                loss = mean
                value = torch.tensor(mean, dtype=torch.float64) if torch.is_tensor(value) else mean
        if loss is not None:
            self._all_losses.append(loss)
        return value, loss

    def _reduced(self, value: Any) -> Any:
        return value

    def _count_writes(self) -> tuple[list[int], int]:
        return self._binding.versions(), self._count_state_writes()

    def _notice_flat_loss(self) -> None:
        losses = self._all_losses
        is_flat = len(losses) > 1 and min(losses) == max(losses) and self.hyper.get("lr")
        self._flat_steps = self._flat_steps + 1 if is_flat else 0
        if self._flat_steps == _FLAT_STEPS:
            self._warn_once(
                f"No probe has changed the loss in {_FLAT_STEPS} steps, so nothing is learned. "
                f"Either eps is too small for a loss of {losses[0]:.3g}, as when a high rate has "
                "blown it up, or the closure does not use the optimizer's parameters, as when the "
                "model's were replaced after it was made."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned |= {message}
            warnings.warn(message, RuntimeWarning, stacklevel=2)


class GuardedClosure:
    """The closure that a method is given. It may call this itself, instead of `loss_at`."""

    def __init__(self, optimizer: SteppingOptimizer, closure: Closure) -> None:
        self._optimizer, self.objective = optimizer, objective_of(closure)

    def __call__(self) -> Any:
        self._optimizer._before_pass()
        value, _ = self._optimizer._evaluate(self.objective)
        # Still a float, but with the .item() that code written for tensors calls.
        return np.float64(value) if type(value) is float else value


def objective_of(closure: Closure) -> Objective:
    if isinstance(closure, GuardedClosure):
        return closure.objective
    return closure if isinstance(closure, Objective) else ClosureObjective(closure)


def _is_audited(step: int) -> bool:
    """At 0, 1, 2, 4 and so on, and then at an odd gap, which shows both of two kinds of step."""
    return step & (step - 1) == 0 if step < 256 else step % 257 == 0


def _as_number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError, RuntimeError):
        return None

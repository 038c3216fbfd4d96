"""The interface that every method implements, and the primitives that it is written in."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import torch

from zobench.errors import ClosureError, NonFiniteLossError, StepError, UsageError, unknown
from zobench.estimators.core.binding import layer_of, numbers_by_tensor
from zobench.estimators.core.example_probes import ExampleProbe, Layer, ProbedPass
from zobench.estimators.core.generators import PrivateGenerators
from zobench.estimators.core.objective import Closure, Objective
from zobench.estimators.core.slope_noise import SlopeNoise, noting_half_precision, slope_noise
from zobench.estimators.core.stepping import SteppingOptimizer, objective_of
from zobench.estimators.core.summaries import Summaries, Summary
from zobench.estimators.core.trace import LinearCall, Trace
from zobench.estimators.validation import Around, SearchSpace
from zobench.kernels.expr import Expr, as_expr, by_shape, gaussian, rademacher, rounded
from zobench.kernels.noise import noise_key
from zobench.kernels.space import Total, Vector, add_totals
from zobench.kernels.window import View

_KEPT_SELECTIONS, _SHARE_INTERVAL = 256, 257


class ZOEstimator(SteppingOptimizer):
    """A zeroth-order optimizer. A method is a subclass that implements `advance`.

    Args:
        params: Tensors, named tensors or parameter groups. Frozen ones are left alone.
        lr: The learning rate η.
        eps: The probe radius ε.
        weight_decay: Decoupled decay. Tensors of under two dimensions (biases, norms) are
            exempt.
        seed: Decides all noise. The global generator is never used.
        rounding: In half precision, ``"auto"`` and ``"exact"`` leave no trace of a probe, and round
            each update up or down at random, without bias. ``"fused"`` undoes the probe and
            updates in one rounding; ``"released"`` rounds in between, as published trainers do.
            Both need no copy of the weights, and make them drift.
        process_group: Ranks of ``torch.distributed`` that average each loss, and so stay equal.
            The default is all of them. False keeps them independent.
        **options: The method's own hyperparameters.
    """

    search_space: ClassVar[SearchSpace] = {"lr": Around(10)}
    """What `zobench tune` searches."""
    experimental: ClassVar[bool] = False
    per_example: ClassVar[bool] = False
    """Whether it calls `losses_at`. A user's closure then returns a loss for each example."""
    needs_linear_layers: ClassVar[bool] = False
    """Whether it trains nothing else, so that a plan can refuse it where there are none."""
    checks_slopes = True
    """Whether a first step in half precision is followed by `check_slopes`."""
    _noise: SlopeNoise | None = None
    _linear_layers: tuple[Vector, dict[int, bool]] | None = None
    """Those that the latest probe reached, with the weights that they are places in."""

    def step(self, closure: Any = None, anchor: Closure | None = None) -> float:  # type: ignore[override]
        if self.steps or not self.checks_slopes:
            return super().step(closure, anchor)
        with noting_half_precision() as coarse:
            loss = super().step(closure, anchor)
        if True in coarse:
            self.check_slopes(closure)
            if self._noise and self._noise.warning:
                self._warn_once(self._noise.warning)
        return loss

    step.__doc__ = SteppingOptimizer.step.__doc__

    def check_slopes(self, closure: Closure) -> float:
        """Measure `slope_noise`. If it is high and float32 mends it, go on in float32.

        It calls the closure 12 times or more, and leaves the weights as they are.
        """
        if (eps := self.probe_radius()) is not None:
            try:
                self._noise = measure_slope_noise(
                    self._trained(),
                    lambda: self._reduced(closure()),
                    eps,
                    self.process_group,
                    self.rounding == "auto",
                )
            except StepError:  # the next step will say what is wrong
                return math.nan
            self.scalars |= {"slope_noise": self._noise.share, "widens": self._noise.widens}
        return self.slope_noise

    def probe_radius(self) -> float | None:
        """How far its probes move a weight, if that is one number."""
        eps = self.hyper.get("eps")
        # In somebody else's optimizer, a tiny eps is Adam's.
        return eps if isinstance(eps, float) and (self.uses_kernels or eps >= 1e-6) else None

    @property
    def slope_noise(self) -> float:
        """The share of the slopes that is noise, or NaN if `check_slopes` has not run."""
        return float(self.scalars.get("slope_noise", math.nan))

    def _trained(self) -> list[torch.Tensor]:
        return [p for group in self.param_groups for p in group["params"] if p.requires_grad]

    def needs_anchor(self) -> bool:
        """Whether the next step will use the large batch, so that a budget can foresee its cost."""
        return False

    @classmethod
    def uses_anchor(cls) -> bool:
        """Whether any step may use the large batch."""
        return cls.needs_anchor is not ZOEstimator.needs_anchor

    def diagnostics(self) -> dict[str, float]:
        """Figures to store with each evaluation. Called off the clock."""
        return {name: float(n) for name, n in self.scalars.items() if name == "linear_layers"}

    def noise(self, stream: int = 0, step: int | None = None) -> Expr:
        """Standard normal noise for this step, or an earlier one. Streams are independent."""
        return gaussian(noise_key(self.seed, self.steps if step is None else step, stream))

    def rademacher(self, stream: int = 0, step: int | None = None) -> Expr:
        """Like `noise` and independent of it, but −1 or 1."""
        return rademacher(noise_key(self.seed, self.steps if step is None else step, stream))

    def by_tensor(self, values: Sequence[float]) -> Expr:
        """An expression that is ``values[i]`` throughout the tensor called ``names[i]``."""
        key = tuple(map(float, values))
        if len(key) != len(self._binding.names):
            raise UsageError(
                f"by_tensor() takes one number for each of the {len(self._binding.names)} "
                f"trainable tensors, not {len(key)}."
            )
        if key not in self._selections:
            if len(self._selections) >= _KEPT_SELECTIONS:
                self._selections.clear()
            self._selections[key] = numbers_by_tensor(self.weights.space, key)
        return self._selections[key]

    def only(self, *chosen: str) -> Expr:
        """1 on these of ``names`` and ``layers``, and 0 elsewhere."""
        names = self._binding.names
        layers = list(map(layer_of, names))
        for name in set(chosen).difference(names, layers):
            raise unknown("parameter or layer", str(name), dict.fromkeys(layers))
        pairs = zip(names, layers, strict=True)
        return self.by_tensor([name in chosen or layer in chosen for name, layer in pairs])

    def due(self, interval: int | None = None) -> bool:
        """Whether what is kept for ``interval`` steps, or for good, must be made now.

        It must also be when the trainable parameters have changed, or state has been deleted.
        """
        return (self.steps % interval if interval else self.steps) == 0 or self._state_needs_init

    def loss_at(
        self, closure: Closure, offset: Expr | None = None, around: Vector | None = None
    ) -> float:
        """The loss at ``weights + offset``, or at ``around + offset`` for a buffer ``around``."""
        return self._checked(*self._probed(objective_of(closure), offset, around), around)

    def losses_along(
        self, closure: Closure, offsets: Iterable[Expr | None], around: Vector | None = None
    ) -> list[float]:
        """`loss_at` for each offset. A GPU is waited for once, when all passes are under way."""
        objective = objective_of(closure)
        if not objective.reads_later or type(self).loss_at is not ZOEstimator.loss_at:
            return [self.loss_at(closure, offset, around) for offset in offsets]
        unread = [self._probed(objective.unread, each, around, False)[0] for each in offsets]
        self._all_losses += (losses := objective.read(unread))
        return [self._checked(loss, loss, around) for loss in losses]

    def _probed(
        self, closure: Closure, offset: Expr | None, around: Vector | None, reads: bool = True
    ) -> tuple[Any, float | None]:
        position = self._before_pass(writes_state=around is not None)
        position.move(offset, around, self._undoes_each_probe())
        try:
            return self._evaluate(closure, reads)
        except Exception as error:
            raise ClosureError(f"The closure raised {type(error).__name__}: {error}") from error

    def _checked(self, value: Any, loss: float | None, around: Vector | None) -> float:
        if loss is None:
            kind = f"shape {tuple(value.shape)}" if torch.is_tensor(value) else repr(value)
            raise ClosureError(f"The closure must return one number, not {kind}.")
        if not math.isfinite(loss):
            cause = "another rank may have failed, or else " if self.process_group else ""
            raise NonFiniteLossError(
                f"The loss is {loss} at step {self.steps}; {cause}try a smaller lr."
            )
        if around is None:
            self._losses.append(loss)
        return loss

    def losses_at(
        self, closure: Closure, offset: Expr | ExampleProbe | None = None
    ) -> torch.Tensor:
        """Like `loss_at`, but one loss for each example, in float64 on the CPU.

        Under an `example_probe` of several copies, there is a row of them for each copy.
        """
        if isinstance(offset, ExampleProbe):
            losses = self._probed_losses(closure, offset)
            if not offset.factors:
                raise UsageError(
                    f"{type(self).__name__} probes linear layers, and the loss goes through none "
                    "that is trained. Train all weights or LoRA, or choose another method."
                )
            self.scalars["linear_layers"] = len(offset.factors)
            return losses.view(offset.copies, -1) if offset.copies > 1 else losses
        losses = self._each_loss(closure, Objective.example_losses, offset)
        if not losses.ndim:
            raise UsageError(
                f"{type(self).__name__} needs a loss for each example, and the closure returns one "
                'number. Return a tensor of them, as reduction="none" gives.'
            )
        return losses.flatten()

    def example_probe(
        self,
        draw: Callable[[Layer], Any],
        copies: int = 1,
        stream: int = 0,
        shared: Expr | None = None,
    ) -> ExampleProbe:
        """A probe for each example of each trained linear layer, for `losses_at`.

        ``draw`` gives a layer's left and right factors, or None to leave it alone. With ``copies``,
        each example gets so many probes, in one pass. Streams are independent. All probes are
        multiplied by ``shared``, entry by entry.
        """
        key = noise_key(self.seed, self.steps, stream)
        return ExampleProbe(draw, copies, shared, self.weights, self._binding.names, key)

    def input_summaries(self, closure: Closure) -> tuple[torch.Tensor, dict[str, Summary]]:
        """From a pass at the weights: each example's loss, and its mean input to each layer."""
        summaries = Summaries()
        return self._traced_losses(closure, summaries), summaries.by_name(self._binding.names)

    def descend_along(self, probe: ExampleProbe, gains: torch.Tensor) -> None:
        """W ← W − lr·(Σ gain·probe + decay·W) in each probed layer, with a gain for each loss."""
        space, weights = self.weights.space, self.weights.held
        if space.half_precision or probe.shared is not None:
            rates = self.per_group("lr") * self.only(*probe.factors)
            self.descend(by_shape(probe.direction(gains), 0.0), lr=rates)
            return
        # With nothing to round or to multiply, the library's product is the fastest.
        position = self._before_pass()
        position.settle({})
        groups = {at: self.param_groups[slab.group] for slab in space.slabs for at in slab.ordinals}
        for place, (a, b) in probe.products(gains):
            rate, decay = groups[place]["lr"], groups[place]["weight_decay"]
            weights[place].addmm_(a.T, b, beta=1 - rate * decay, alpha=-rate * probe.size)
        position.note_written()

    def layer_inputs(
        self, closure: Closure, keep: Callable[[torch.Tensor], Any] = torch.clone
    ) -> "LayerInputs":
        """Make a forward pass at the weights, and return what its linear layers were given.

        A trained layer's input is a matrix of tokens by features. ``keep`` may reduce it at once,
        to save memory. Its results are listed, one for each call, under the name of the weight.
        """
        objective, found, self.replayable = self._on_one_rank(closure), LayerInputs(), False

        latest: list[Any] = []

        def note(call: LinearCall) -> None:
            name = self._binding.names[call.place]
            if not (latest and latest[0] is call.given):  # as queries, keys and values share theirs
                latest[:] = call.given, keep(call.inputs)
            found.setdefault(name, []).append(latest[1])
            found.transposed |= {name} if call.is_transposed else set()
            found.tied |= {name} if call.is_tied else set()

        def traced() -> Any:
            with Trace(self._binding.parameters, note).active():
                return objective.loss_with_every_input()

        self.loss_at(traced)
        return found

    def _probed_losses(self, closure: Closure, probe: ExampleProbe) -> torch.Tensor:
        shared = None if probe.shared is None else View(self._window_on_weights(), probe.shared)
        weights, layers = self._linear_layers or (None, {})
        examples = probe.copies * objective_of(closure).size
        visit = ProbedPass(probe, shared, layers if weights is self.weights else {}, examples)
        losses = self._traced_losses(closure, visit, probe.copies)
        self._linear_layers = self.weights, probe.layers
        return losses

    def _traced_losses(
        self, closure: Closure, visit: Callable[[LinearCall], None], copies: int = 1
    ) -> torch.Tensor:
        trace, self.replayable = Trace(self._binding.parameters, visit, copies), False
        losses = self._each_loss(closure, lambda objective: objective.traced_losses(trace))
        if trace.size and len(losses) != copies * trace.size:
            raise UsageError(
                f"{type(self).__name__} needs a loss for each example. The model's input has "
                f"{trace.size} rows, and the closure returns {len(losses) // copies} loss(es). "
                'Call the model once, with a row for each example, and use reduction="none".'
            )
        return losses

    def _each_loss(
        self, closure: Closure, ask: Callable[[Objective], Any], offset: Expr | None = None
    ) -> torch.Tensor:
        if not self.per_example:
            raise UsageError(f"{type(self).__name__} needs per_example = True.")
        objective, found = self._on_one_rank(closure), []

        def mean() -> torch.Tensor:
            found.append(torch.as_tensor(ask(objective), dtype=torch.float64).cpu())
            return found[0].mean()

        self.loss_at(mean, offset)
        return found[0]

    def _on_one_rank(self, closure: Closure) -> Objective:
        if self.process_group:
            raise UsageError(f"{type(self).__name__} needs more than the mean loss, so one rank.")
        return objective_of(closure)

    def _reduced(self, value: Any) -> Any:
        return value.double().mean() if self.per_example and torch.is_tensor(value) else value

    def _undoes_each_probe(self) -> bool:
        """Whether the weights are restored, and rounded, between one probe and the next."""
        return False

    def slope(self, closure: Closure, direction: Expr, around: Vector | None = None) -> float:
        """[L(x + ε·direction) − L(x − ε·direction)] / 2ε, in two forward passes."""
        eps = self.hyper["eps"]
        ahead, behind = self.losses_along(closure, [direction * eps, direction * -eps], around)
        return (ahead - behind) / (2 * eps)

    def descend(
        self,
        direction: Expr,
        store: Mapping[Vector, Expr] | None = None,
        totals: Sequence[Expr] = (),
        lr: Expr | None = None,
    ) -> list[Total]:
        """x ← x − lr·(direction + decay·x), in one pass with ``store`` and the sums ``totals``."""
        position, weights = self._before_pass(), self.weights
        if any(group["weight_decay"] for group in self.param_groups):
            direction = by_shape(direction + self.per_group("weight_decay") * weights, direction)
        change = (self.per_group("lr") if lr is None else lr) * direction
        updated = position.written(weights - change)
        stores = {**(store or {}), weights: updated}
        # Rounding without bias loses nothing, which a few steps are enough to show.
        if not weights.space.half_precision or (self._is_exact and self.steps % _SHARE_INTERVAL):
            return position.settle(stores, totals)
        audit = [(rounded(weights) - rounded(updated)) * change, change.square()]
        *sums, reached, intended = position.settle(stores, [*totals, *audit])
        for name, total in (("update_reached", reached), ("update_intended", intended)):
            self.scalars[name] = add_totals(total, self.scalars.get(name, 0.0))
        return sums

    def assign(self, store: Mapping[Vector, Expr], totals: Sequence[Expr] = ()) -> list[Total]:
        """Write buffers of one shape in one pass, and return the sums ``totals`` over it."""
        position, weights = self._before_pass(), self.weights
        space = next(iter(store), weights).space
        if weights in store:
            store = {**store, weights: position.written(as_expr(store[weights]))}
        if space is weights.space:
            return position.settle(store, totals)
        if any(position.depends_on(vector) for vector in store):
            position.settle({})
        return space.sweep(store, totals)

    def restore(self) -> None:
        """Undo the current probe now. Needed only before using ``.tensors`` directly."""
        self._before_pass().settle({})

    @property
    def update_share(self) -> float:
        """The share of all updates so far that survived half-precision rounding, else NaN."""
        intended = float(self.scalars.get("update_intended", 0.0))
        return float(self.scalars["update_reached"]) / intended if intended else math.nan

    @property
    def backend(self) -> str:
        """The kernels: ``cpu``, ``triton``, ``triton-precise`` or ``plain``; ``torch`` for none."""
        return self.weights.space.backend_name if self.uses_kernels else "torch"

    def _remeasured(self, norm: Total, vector: Vector) -> Total:
        """``norm``, unless others have changed ``vector`` since that was taken of it."""
        if not self._state_edited:
            return norm
        found = vector.space.sweep({}, [vector.square()])[0] ** 0.5
        return norm if math.isclose(found, norm, rel_tol=1e-5) else found


class LayerInputs(dict[str, list[Any]]):
    def __init__(self) -> None:
        self.transposed: set[str] = set()
        """The weights that are stored as inputs by outputs, as in GPT-2."""
        self.tied: set[str] = set()
        """Those that are also embeddings."""


class OneSidedEstimator(ZOEstimator):
    """Probes several directions in a row. The released trainers undo each before the next."""

    def _undoes_each_probe(self) -> bool:
        is_released = self.rounding == "released" and self.weights.space.half_precision
        return is_released and self.algorithm_version >= 2


class _NoiseSurvey(ZOEstimator):
    checks_slopes, knows_model = False, True
    advises: bool
    found: SlopeNoise

    def advance(self, closure: Closure, anchor: Closure) -> None:
        def loss_along(number: int, distance: float) -> float:
            return self.loss_at(closure, self.noise(number) * distance)

        self.found = slope_noise(loss_along, self.hyper["eps"], self.advises)


def measure_slope_noise(
    weights: Sequence[torch.Tensor],
    closure: Closure,
    eps: float,
    process_group: Any = None,
    may_widen: bool = True,
) -> SlopeNoise:
    """In the model's own precision or, if only that is free of noise, in float32."""

    def measure(widens: bool, advises: bool = False) -> SlopeNoise:
        survey = _NoiseSurvey(
            weights, eps=eps, rounding="exact", process_group=process_group or False
        )
        survey.scalars["widens"], survey.advises = widens, advises
        with PrivateGenerators(0, {tensor.device for tensor in weights}).in_use():
            survey.step(closure)
        return dataclasses.replace(survey.found, widens=widens)

    for widens in (False, True) if may_widen else ():
        if not (found := measure(widens)).warning:
            return found
    return measure(widens=False, advises=True)


def state_bytes(state: Any) -> int:
    """The size of the tensors in a state dict."""
    if isinstance(state, torch.Tensor):
        return state.nbytes
    if isinstance(state, Mapping):
        state = list(state.values())
    return sum(map(state_bytes, state)) if isinstance(state, list | tuple) else 0


def memory_bytes(optimizer: Any) -> int:
    """What an optimizer holds between steps, saved or not."""
    return state_bytes(optimizer.state_dict()) + getattr(optimizer, "scratch_bytes", 0)

"""The torch side of an estimator: parameter groups, buffers and the state dict."""

import copy
import functools
import weakref
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Generic, TypeVar

import torch

from zobench.errors import UsageError, unknown
from zobench.estimators import validation
from zobench.estimators.core.binding import Binding, layer_of, same_objects
from zobench.estimators.core.buffers import Buffer, Recipe, Reshape, matrix_sides
from zobench.estimators.core.generators import PrivateGenerators
from zobench.kernels.expr import Expr, per_group
from zobench.kernels.space import Cover, Precision, Shape, Total, Vector
from zobench.kernels.window import Window
from zobench.migrations import FIRST, LATEST, Conditions, upgraded_optimizer

Value = TypeVar("Value")
_OWN_STATE = (
    "steps",
    "seed",
    "rounding",
    "scalars",
    "algorithm_version",
    "backend_choice",
    "uses_kernels",
    "replayable",
)


class replaceable(Generic[Value]):
    """A property that gives way if a method keeps something of its own under that name."""

    def __init__(self, read: Callable[[Any], Value]) -> None:
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Value:
        return self if instance is None else self._read(instance)  # type: ignore[return-value]


class StatefulOptimizer(torch.optim.Optimizer):
    options: ClassVar[dict[str, Any]] = {}
    """The method's own hyperparameters and their defaults. It may also give ``lr`` another."""
    rules: ClassVar[dict[str, validation.Rule]] = {}
    """What each of ``options`` must be."""
    follow_lr: ClassVar[tuple[str, ...]] = ()
    """Those of ``options`` that are rates, which a scheduler is to scale along with ``lr``."""

    algorithm_version: int
    """The version of the method that it computes."""
    uses_kernels = True
    replayable = True
    """Whether its losses alone decide its steps. `layer_inputs` ends that."""
    # What a copy does not bring along.
    process_group: Any = None
    private_generators: PrivateGenerators | None = None
    _stepping = False
    _probe_window: tuple[Any, Window] | None = None
    """For probes that are not written, with what it was made for."""
    _bound_as: tuple[int, str] | None

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | None = None,
        eps: float | None = None,
        weight_decay: float = 0.0,
        seed: int = 0,
        *,
        rounding: str = "auto",
        process_group: Any = None,
        **options: Any,
    ) -> None:
        owner = type(self).__name__
        defaults = {"lr": 1e-6, "eps": 1e-3, "weight_decay": weight_decay, **self.options}
        # A subclass with a constructor of its own has vetted the names that it passes on.
        if type(self).__init__ is StatefulOptimizer.__init__:
            for name in options.keys() - defaults.keys():
                known = [*defaults, "seed", "rounding", "process_group"]
                raise unknown(f"{owner} argument", name, known)
        given = {name: value for name, value in (("lr", lr), ("eps", eps)) if value is not None}
        defaults |= given | options
        settings = {"seed": seed, "rounding": rounding}
        validation.check(owner, defaults | settings, validation.COMMON_RULES | self.rules)
        if process_group and not isinstance(process_group, torch.distributed.ProcessGroup):
            raise UsageError(
                f"{owner}: process_group must be a group of torch.distributed that this rank is "
                f"in, such as torch.distributed.group.WORLD, not {process_group!r}."
            )
        self.seed = int(seed)
        self.rounding = rounding
        self.process_group = process_group
        self.algorithm_version, self.backend_choice = LATEST, "auto"
        self.steps = 0
        """How many steps have been completed."""
        self.scalars: dict[str, Total] = {}
        """Numbers to keep between steps. They are saved by `state_dict`."""
        super().__init__(params, defaults)
        self._bind_afresh()

    @classmethod
    def algorithm_version_under(cls, conditions: Conditions) -> int:
        """The lowest version of the arithmetic that computes what the latest does."""
        return FIRST

    @classmethod
    def accepts(cls, name: str) -> bool:
        """Whether the constructor takes this one of ``lr``, ``eps`` and ``weight_decay``."""
        return True

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        owner, rules = type(self).__name__, validation.COMMON_RULES | self.rules
        validation.check(owner, param_group, rules)
        first = self.param_groups[0] if self.param_groups else None
        for name, rule in rules.items():
            if first is None or rule.per_group or name not in self.defaults:
                continue
            if param_group.get(name, self.defaults[name]) != first[name]:
                raise UsageError(
                    f"{owner}: {name} must be the same in every parameter group, because one "
                    "probe covers them all. Pass it to the constructor."
                )
        super().add_param_group(param_group)
        for name in self.follow_lr:
            set_rate(param_group, name, param_group[name], param_group["lr"])

    def name_parameters(self, named: Iterable[tuple[str, torch.Tensor]]) -> None:
        """Name the parameters, as passing ``named_parameters()`` would have."""
        names = {id(tensor): name for name, tensor in named}
        for group in self.param_groups:
            group["param_names"] = [names.get(id(p), "unnamed") for p in group["params"]]
        self._bound_as = None
        self._bind()

    @property
    def hyper(self) -> dict[str, Any]:
        """The current hyperparameters, as the first parameter group has them."""
        return self.param_groups[0]

    def values_of(self, name: str) -> list[Any]:
        """A hyperparameter's value in each parameter group."""
        if name in self.follow_lr:
            return [scheduled_rate(group, name) for group in self.param_groups]
        return [group[name] for group in self.param_groups]

    def per_group(self, name: str) -> Expr:
        """A hyperparameter in which parameter groups may differ, for use in an expression."""
        return per_group(self.values_of(name))

    @property
    def weights(self) -> Vector:
        """The trainable weights. In an update it means their values without the probe."""
        return self._binding.weights

    @property
    def matrices(self) -> list[torch.Tensor]:
        """The trainable tensors of two or more dimensions."""
        return [tensor for tensor in self.weights.held if tensor.ndim >= 2]

    @replaceable
    def names(self) -> list[str]:
        """The name of each of ``weights.tensors``, or its position if the caller gave none."""
        return list(self._binding.names)

    @replaceable
    def layers(self) -> list[str]:
        """The layers that have something to train, in order."""
        return list(dict.fromkeys(map(layer_of, self._binding.names)))

    def buffer(
        self,
        name: str,
        fill: float = 0.0,
        precision: Precision = "weights",
        cover: Cover = "all",
        shape: Reshape | None = None,
    ) -> Vector:
        """State with one value per weight, made on first use and saved by `state_dict`."""
        if name not in self._buffers:
            self._add_buffer(Recipe(name, True, fill, precision, cover, self._shapes_by(shape)))
        return self._buffers[name].vector

    def scratch(
        self,
        name: str,
        fill: float = 0.0,
        precision: Precision = "full",
        cover: Cover = "matrices",
        shape: Reshape | None = None,
    ) -> Vector:
        """Like `buffer`, for values that are not needed after the step, and so are not saved."""
        if name not in self._buffers:
            self._add_buffer(Recipe(name, False, fill, precision, cover, self._shapes_by(shape)))
        return self._buffers[name].vector

    @property
    def scratch_bytes(self) -> int:
        """The memory that the method holds beyond its `state_dict`."""
        unsaved = [buffer for buffer in self._buffers.values() if not buffer.recipe.saved]
        held = sum(tensor.nbytes for buffer in unsaved for tensor in buffer.vector.held)
        return held + (self._probe_window[1].nbytes if self._probe_window else 0)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "estimator": self._described_state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = self._vetted(state_dict)
        # torch would cast all state to the parameter's dtype, and some must stay in float32.
        super().load_state_dict({"state": {}, "param_groups": state_dict["param_groups"]})
        numbers = [number for group in state_dict["param_groups"] for number in group["params"]]
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        for number, parameter in zip(numbers, parameters, strict=True):
            for name, value in state_dict["state"].get(number, {}).items():
                self.state[parameter][name] = (
                    value.to(parameter.device, copy=True) if torch.is_tensor(value) else value
                )
        self._take_own_state(own)
        values = [value for state in self.state.values() for value in state.values()]
        self._loaded.update({id(value): value for value in values if torch.is_tensor(value)})

    def _described_state(self) -> dict[str, Any]:
        own = {"method": type(self).__name__, **copy.deepcopy(self._own_state())}
        if self.private_generators:
            own["generators"] = self.private_generators.state_dict()
        return own

    def _vetted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        """The part of a state dict that is not torch's, if it may be loaded now."""
        self._refuse_inside_step("load_state_dict")
        own = copy.deepcopy(state_dict.get("estimator", {}))
        if (method := own.pop("method", "another optimizer")) != type(self).__name__:
            raise UsageError(f"This state belongs to {method}, not to {type(self).__name__}.")
        own = upgraded_optimizer(own)
        if own["algorithm_version"] > LATEST:
            raise UsageError("This state was saved by a later zobench. Upgrade zobench.")
        return own

    def _take_own_state(self, own: dict[str, Any]) -> None:
        generators = own.pop("generators", None)
        if generators and self.private_generators:
            self.private_generators.load_state_dict(generators)
        vars(self).update(own)
        self._bind_afresh()

    def _own_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OWN_STATE}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **self._own_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # torch's load_state_dict comes here too, with only its own part of the state.
        super().__setstate__(upgraded_optimizer(state) if "seed" in state else state)
        self._bind_afresh()

    def _refuse_inside_step(self, call: str) -> None:
        if self._stepping:
            raise UsageError(f"{call}() was called during a step, while the weights hold a probe.")

    def _kernel_groups(self) -> list[dict[str, Any]]:
        """The parameter groups that kernels may be run on."""
        return self.param_groups

    def _shaped(self, tensor: torch.Tensor) -> torch.Tensor:
        """The view of a parameter that the method works on."""
        return tensor

    def _shapes_by(self, shape: Reshape | None) -> dict[Shape, Shape] | None:
        return shape and {sides: shape(*sides) for sides in matrix_sides(self._binding)}

    def _add_buffer(self, recipe: Recipe) -> None:
        buffer = Buffer(recipe, self._binding, self.state, self._loaded)
        self._buffers[recipe.name] = buffer
        self._state_needs_init |= buffer.is_partial

    @functools.cached_property
    def _may_rebind(self) -> bool:
        """Only the built-in methods are known never to assign to a tensor's ``.data``."""
        return not type(self).__module__.startswith("zobench.estimators.")

    def _bind_afresh(self) -> None:
        self._binding = Binding(self._kernel_groups(), self._shaped, self.backend_choice)
        self._bound_as = self.algorithm_version, self.backend_choice
        self._shapes = [parameter.shape for parameter in self._binding.parameters]
        self._buffers: dict[str, Buffer] = {}
        self._loaded = weakref.WeakValueDictionary[int, torch.Tensor]()
        self._selections: dict[tuple[float, ...], Expr] = {}
        self._state_needs_init = False
        """Some state has been started afresh, or no longer fits the parameters."""
        self._state_edited = True
        """Since the latest step, others may have changed what the buffers hold."""
        self._state_writes = 0
        self._ranks_checked = False

    def _bind(self) -> None:
        """Follow the parameters and the state: either may have been moved, cast or replaced."""
        self._state_edited |= self._state_writes != self._count_state_writes()
        wanted = self.algorithm_version, self.backend_choice
        if self._bound_as == wanted and self._binding.is_current(self._kernel_groups()):
            for buffer in self._buffers.values():
                if buffer.follow(self.state):
                    self._state_edited = True
                    self._state_needs_init |= buffer.gaps > 0
            return
        old, new = self._binding, Binding(self._kernel_groups(), self._shaped, self.backend_choice)
        saved = {name: b.recipe for name, b in self._buffers.items() if b.recipe.saved}
        # The others are made from the state when the method next asks for them.
        buffers = {n: Buffer(r, new, self.state) for n, r in saved.items() if r.covers(new)}
        shapes = [parameter.shape for parameter in new.parameters]
        # A tensor's place in the list selects its noise, so a freeze also outdates what was drawn.
        self._state_needs_init |= (
            not same_objects(old.parameters, new.parameters)
            or shapes != self._shapes
            or any(buffer.gaps for buffer in buffers.values())
        )
        self._binding, self._buffers, self._selections = new, buffers, {}
        self._bound_as, self._shapes, self._state_edited = wanted, shapes, True

    def _buffers_are_safe(self) -> bool:
        return all(map(Buffer.is_safe, self._buffers.values()))

    def _count_state_writes(self) -> int:
        return sum(map(Buffer.writes, self._buffers.values()))


_SET_AT = "rates_as_set"
"""Under this key a group keeps each rate of ``follow_lr`` as it was set, beside ``lr`` then."""


def scheduled_rate(group: dict[str, Any], name: str) -> float:
    """The rate ``name``, scaled by as much as ``lr`` has changed since that rate was set."""
    if _SET_AT not in group or name not in group[_SET_AT]:
        set_rate(group, name, group[name], group.get("initial_lr", group["lr"]))
    rate, lr = group[_SET_AT][name]
    if rate != group[name]:
        rate, lr = set_rate(group, name, group[name], group["lr"] or lr)
    return rate * (group["lr"] / lr) if lr else rate


def set_rate(group: dict[str, Any], name: str, rate: float, lr: float) -> list[float]:
    """Make ``rate`` the value of ``name`` whenever the group's learning rate is ``lr``."""
    group[name] = rate
    group[_SET_AT] = {**group.get(_SET_AT, {}), name: [rate, lr]}
    return [rate, lr]

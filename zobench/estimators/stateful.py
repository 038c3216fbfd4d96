"""The torch side of an estimator: parameter groups, buffers and the state dict."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch

from zobench.errors import UsageError, unknown
from zobench.estimators import validation
from zobench.estimators.position import Position
from zobench.kernels.backends import backend_for
from zobench.kernels.expr import Expr, per_group
from zobench.kernels.slab import matrix_shape
from zobench.kernels.space import Cover, Precision, Shape, Space, Total, Vector

Reshape = Callable[[int, int], Shape]
"""From a matrix's rows and columns to the shape that a buffer has for it."""

_DTYPES = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
_COMMON_RULES = {
    "lr": validation.RATE,
    "weight_decay": validation.RATE,
    "eps": validation.POSITIVE,
    "seed": validation.SEED,
    "rounding": validation.one_of("fused", "released"),
}


class StatefulOptimizer(torch.optim.Optimizer):
    options: ClassVar[dict[str, Any]] = {}
    """The method's own hyperparameters and their defaults. It may also give ``lr`` another."""
    rules: ClassVar[dict[str, validation.Rule]] = {}
    """What each of ``options`` must be."""

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | None = None,
        eps: float | None = None,
        weight_decay: float = 0.0,
        seed: int = 0,
        *,
        rounding: str = "fused",
        **options: Any,
    ) -> None:
        owner = type(self).__name__
        defaults = {"lr": 1e-6, "eps": 1e-3, "weight_decay": weight_decay, **self.options}
        # A subclass with a constructor of its own has vetted the names that it passes on.
        if type(self).__init__ is StatefulOptimizer.__init__:
            for name in options.keys() - defaults.keys():
                raise unknown(f"{owner} argument", name, [*defaults, "seed", "rounding"])
        given = {name: value for name, value in (("lr", lr), ("eps", eps)) if value is not None}
        defaults |= given | options
        settings = {"seed": seed, "rounding": rounding}
        validation.check(owner, defaults | settings, _COMMON_RULES | self.rules)
        self.seed = int(seed)
        self.rounding = rounding
        self.steps = 0
        """How many steps have been completed."""
        self.scalars: dict[str, Total] = {}
        """Numbers to keep between steps. They are saved by `state_dict`."""
        self._unbind()
        super().__init__(params, defaults)
        self._bind()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        owner, rules = type(self).__name__, _COMMON_RULES | self.rules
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

    @property
    def hyper(self) -> dict[str, Any]:
        """The current hyperparameters, as the first parameter group has them."""
        return self.param_groups[0]

    def values_of(self, name: str) -> list[Any]:
        """A hyperparameter's value in each parameter group."""
        return [group[name] for group in self.param_groups]

    def per_group(self, name: str) -> Expr:
        """A hyperparameter in which parameter groups may differ, for use in an expression."""
        return per_group(self.values_of(name))

    @property
    def weights(self) -> Vector:
        """The trainable weights. In an update it means their values without the probe."""
        return self._position.weights

    @property
    def matrices(self) -> list[torch.Tensor]:
        """The trainable tensors of two or more dimensions."""
        return [tensor for tensor in self.weights.held if tensor.ndim >= 2]

    def buffer(
        self,
        name: str,
        fill: float = 0.0,
        precision: Precision = "weights",
        cover: Cover = "all",
        shape: Reshape | None = None,
    ) -> Vector:
        """State with one value per weight, made on first use and saved by `state_dict`."""
        if name not in self._vectors:
            vector = self.scratch(name, fill, precision, cover, shape)
            for parameter, tensor in zip(self._parameters, vector.tensors, strict=True):
                if tensor is not None:
                    state = self.state[parameter]
                    state[name] = tensor.copy_(state[name]) if name in state else tensor
        return self._vectors[name]

    def scratch(
        self,
        name: str,
        fill: float = 0.0,
        precision: Precision = "full",
        cover: Cover = "matrices",
        shape: Reshape | None = None,
    ) -> Vector:
        """Like `buffer`, for small values that are not needed after the step."""
        if name not in self._vectors:
            space = self.weights.space
            if shape is not None:
                space = space.with_matrices(lambda full: shape(*matrix_shape(full)))
            self._vectors[name] = space.full(fill, precision, cover)
        return self._vectors[name]

    def state_dict(self) -> dict[str, Any]:
        own = {"method": type(self).__name__, **copy.deepcopy(self._own_state())}
        return {**super().state_dict(), "estimator": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = copy.deepcopy(state_dict.get("estimator", {}))
        if (method := own.pop("method", "another optimizer")) != type(self).__name__:
            raise UsageError(f"This state belongs to {method}, not to {type(self).__name__}.")
        # torch would cast all state to the parameter's dtype, and some must stay in float32.
        super().load_state_dict({"state": {}, "param_groups": state_dict["param_groups"]})
        numbers = [number for group in state_dict["param_groups"] for number in group["params"]]
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        for number, parameter in zip(numbers, parameters, strict=True):
            for name, value in state_dict["state"].get(number, {}).items():
                self.state[parameter][name] = (
                    value.to(parameter.device, copy=True) if torch.is_tensor(value) else value
                )
        vars(self).update(own)

    def _own_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("steps", "seed", "rounding", "scalars")}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **self._own_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._unbind()
        self._bind()

    def _unbind(self) -> None:
        self._layout: list[tuple] = []
        self._parameters: list[torch.Tensor] = []
        self._newcomers = False
        self._vectors: dict[str, Vector] = {}

    def _bind(self) -> None:
        """Follow the parameters, which may have been moved, cast, frozen or added."""
        layout = [
            (p.data_ptr(), p.dtype, p.requires_grad)
            for group in self.param_groups
            for p in group["params"]
        ]
        if layout == self._layout:
            return
        trainable: dict[tuple, tuple[torch.Tensor, int]] = {}
        for number, group in enumerate(self.param_groups):
            for p in group["params"]:
                if not (p.requires_grad and p.numel()):
                    continue
                if p.dtype not in _DTYPES:
                    raise UsageError(f"Cannot train a tensor of {p.dtype}; use one of {_DTYPES}.")
                # Tied weights may be separate objects over the same memory.
                trainable.setdefault((p.device, p.data_ptr(), p.numel()), (p, number))
        if not trainable:
            raise UsageError("There is nothing to train: no parameter has requires_grad=True.")
        known = {id(parameter) for parameter in self._parameters}
        self._parameters = [parameter for parameter, _ in trainable.values()]
        if known and not known.issuperset(map(id, self._parameters)):
            self._newcomers = True
        tensors = [parameter.detach() for parameter in self._parameters]
        space = Space.of(tensors, backend_for, [number for _, number in trainable.values()])
        self._position = Position(space.wrap(tensors))
        self._layout, self._vectors = layout, {}

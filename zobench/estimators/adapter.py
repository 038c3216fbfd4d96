"""Any torch optimizer whose ``step`` takes a closure, as it is, presented as an estimator."""

import functools
import inspect
from collections.abc import Iterable
from typing import Any, ClassVar

import torch

from zobench.errors import UsageError, unknown
from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.core import attributes

_NAMED = ("named_params", "named_parameters")
_MOST_IDLE_STEPS = 100


class TorchOptimizerAdapter(ZOEstimator):
    """Gives the optimizer its own arguments, and a closure that returns a 0-dim tensor."""

    optimizer_class: ClassVar[Any]
    arguments: ClassVar[dict[str, inspect.Parameter]]
    """Those of its constructor that can be given by name, after the parameters."""
    takes_any_argument: ClassVar[bool]
    uses_kernels = False
    _idle_steps = 0

    def __init__(
        self,
        params: Iterable[Any],
        *,
        seed: int = 0,
        rounding: str = "auto",
        process_group: Any = None,
        **given: Any,
    ) -> None:
        owner, params = type(self).__name__, list(params)
        for name in given:
            if not self.accepts(name):
                raise unknown(f"{owner} argument", name, self.arguments.keys() - {"seed"})
        # Settings travel as JSON, which has no tuples.
        given |= {
            name: tuple(value)
            for name, value in given.items()
            if isinstance(value, list) and isinstance(self.options.get(name), tuple)
        }
        named = bool(params) and isinstance(params[0], tuple)
        tensors = [tensor for _, tensor in params] if named else params
        names = [name for name, _ in params] if named else list(map(str, range(len(params))))
        wants_names = next(iter(inspect.signature(self.optimizer_class).parameters)) in _NAMED
        self.optimizer = self.optimizer_class(
            list(zip(names, tensors, strict=True)) if wants_names else list(tensors),
            **given | ({"seed": seed} if "seed" in self.arguments else {}),
        )
        if not hasattr(self.optimizer, "param_groups"):
            raise UsageError(f"{owner}.__init__ must call super().__init__(params, defaults).")
        self._placeholder = torch.zeros(1, device=self._device(), requires_grad=True)
        groups = [{"params": group["params"]} for group in self.optimizer.param_groups]
        super().__init__(groups, seed=seed, rounding=rounding, process_group=process_group)
        self.defaults = self.options | given
        self._share()
        self._takes_anchor = self.uses_anchor()
        if named:
            self.name_parameters(params)

    @classmethod
    def accepts(cls, name: str) -> bool:
        return cls.takes_any_argument or name in cls.arguments

    def advance(self, closure: Closure, anchor: Closure) -> None:
        def measured(which: Closure) -> Closure:
            return lambda: torch.tensor(self.loss_at(which), dtype=torch.float64)

        self.optimizer.step(
            measured(closure), **({"anchor": measured(anchor)} if self._takes_anchor else {})
        )
        self._share()
        # Under a budget of forward passes, such a run would never end.
        self._idle_steps = 0 if self._losses else self._idle_steps + 1
        if self._idle_steps == _MOST_IDLE_STEPS:
            raise UsageError(f"{type(self).__name__}.step() never calls its closure.")

    def needs_anchor(self) -> bool:
        return bool(getattr(self.optimizer, "needs_anchor", bool)())

    @classmethod
    def uses_anchor(cls) -> bool:
        return "anchor" in inspect.signature(cls.optimizer_class.step).parameters

    def diagnostics(self) -> dict[str, float]:
        own = getattr(self.optimizer, "diagnostics", None)
        return own() if callable(own) else {}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups is self.optimizer.param_groups:
            self.optimizer.add_param_group(param_group)
        else:  # still under construction
            super().add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        everything = attributes.capture(self.optimizer, self._all_parameters())
        return {"estimator": self._described_state(), "attributes": everything}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = self._vetted(state_dict)
        attributes.restore(self.optimizer, self._all_parameters(), state_dict["attributes"])
        self._share()
        self._take_own_state(own)

    def __getstate__(self) -> dict[str, Any]:
        raise UsageError(
            f"{type(self).__name__} cannot be copied or pickled whole. Use its state_dict()."
        )

    def _kernel_groups(self) -> list[dict[str, Any]]:
        """No kernel touches its tensors, and holding them would keep alive what it rebinds."""
        return [{"params": [self._placeholder]}]

    def _device(self) -> torch.device:
        return next(p for group in self.optimizer.param_groups for p in group["params"]).device

    def _share(self) -> None:
        """So that schedulers and diagnostics reach the optimizer itself."""
        self.param_groups, self.state = self.optimizer.param_groups, self.optimizer.state

    def _all_parameters(self) -> list[torch.Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]


@functools.cache
def ported(optimizer_class: Any) -> type[TorchOptimizerAdapter]:
    name = optimizer_class.__name__
    step = list(inspect.signature(optimizer_class.step).parameters.values())[1:]
    if optimizer_class.step is torch.optim.Optimizer.step or not step:
        raise UsageError(f"{name} needs a method step(self, closure) that calls the closure.")
    arguments, takes_any = _constructor_arguments(optimizer_class)
    defaults = {key: each.default for key, each in arguments.items() if key != "seed"}
    namespace = {
        "__module__": optimizer_class.__module__,
        "__doc__": optimizer_class.__doc__,
        "optimizer_class": optimizer_class,
        "arguments": arguments,
        "takes_any_argument": takes_any,
        "options": {key: value for key, value in defaults.items() if _is_plain(value)},
    }
    for key in ("name", "search_space", "experimental"):
        if key in vars(optimizer_class) or (key != "name" and hasattr(optimizer_class, key)):
            namespace[key] = getattr(optimizer_class, key)
    return type(name, (TorchOptimizerAdapter,), namespace)


def _constructor_arguments(optimizer_class: Any) -> tuple[dict[str, inspect.Parameter], bool]:
    """Its own, and those of the bases to which it passes ``**kwargs``; and whether any will do."""
    found: dict[str, inspect.Parameter] = {}
    for base in optimizer_class.__mro__:
        if base is torch.optim.Optimizer:
            break
        if "__init__" in vars(base):
            listed = list(inspect.signature(base.__init__).parameters.values())
            by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
            found = {each.name: each for each in listed[2:] if each.kind in by_name} | found
            if listed[-1].kind is not inspect.Parameter.VAR_KEYWORD:
                return found, False
    return found, True


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)

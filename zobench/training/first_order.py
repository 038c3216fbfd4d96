"""The first-order reference rows. They take the same batches, through the same loop."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar

import torch

from zobench.errors import NonFiniteLossError, unknown
from zobench.estimators import validation
from zobench.estimators.validation import Around, SearchSpace
from zobench.migrations import LATEST, Conditions, upgraded_first_order


class FirstOrder:
    """A torch optimizer behind the interface that the loop expects of an estimator.

    ``decay_steps`` is when a linearly falling rate reaches zero, and ``clip`` bounds the
    gradient's norm. 0 turns either off. Half-precision weights follow float32 master copies, in
    which small updates add up and AdamW's ε does not underflow.
    """

    options: ClassVar[dict[str, Any]]
    optimizer_class: ClassVar[Any]
    search_space: ClassVar[SearchSpace] = {"lr": Around(10)}
    experimental = replayable = False
    backend = "torch"
    update_share = math.nan
    algorithm_version = LATEST

    def __init__(self, params: Iterable[torch.Tensor], seed: int = 0, **options: Any) -> None:
        owner = type(self).__name__
        for name in options.keys() - self.options.keys():
            raise unknown(f"{owner} argument", name, self.options)
        self.defaults = self.options | options
        rules = dict.fromkeys(["lr", "weight_decay", "clip"], validation.RATE)
        validation.check(owner, self.defaults, rules | {"decay_steps": validation.whole(0)})
        self._params = list(params)
        self._steps = 0

    @classmethod
    def accepts(cls, name: str) -> bool:
        return name in cls.options

    @classmethod
    def algorithm_version_under(cls, conditions: Conditions) -> int:
        return 2 if conditions.half_precision else 1

    @cached_property
    def _masters(self) -> list[torch.Tensor]:
        """What the optimizer updates: each parameter itself, or a wider copy of it."""
        widen = self.algorithm_version >= 2
        return [p.detach().float() if widen and p.itemsize == 2 else p for p in self._params]

    @cached_property
    def _copies(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        pairs = zip(self._params, self._masters, strict=True)
        return [(parameter, master) for parameter, master in pairs if master is not parameter]

    @cached_property
    def _optimizer(self) -> torch.optim.Optimizer:
        groups = [
            {"params": [p for p in self._masters if p.ndim >= 2]},
            {"params": [p for p in self._masters if p.ndim < 2], "weight_decay": 0.0},
        ]
        rates = {name: self.defaults[name] for name in ("lr", "weight_decay")}
        return self.optimizer_class(groups, **rates)

    def step(self, closure: Any, anchor: Any = None) -> float:
        self._optimizer.zero_grad()
        loss = float(closure.backward())
        if not math.isfinite(loss):
            raise NonFiniteLossError(f"The loss is {loss} at step {self._steps}; try a smaller lr.")
        for parameter, master in self._copies:
            master.grad = None if parameter.grad is None else parameter.grad.float()
            parameter.grad = None
        if self.defaults["clip"]:
            torch.nn.utils.clip_grad_norm_(self._masters, self.defaults["clip"])
        if decay_steps := self.defaults["decay_steps"]:
            for group in self._optimizer.param_groups:
                group["lr"] = self.defaults["lr"] * max(1 - self._steps / decay_steps, 0)
        self._optimizer.step()
        for parameter, master in self._copies:
            parameter.detach().copy_(master)
        self._steps += 1
        return loss

    @classmethod
    def uses_anchor(cls) -> bool:
        return False

    def needs_anchor(self) -> bool:
        return False

    def diagnostics(self) -> dict[str, float]:
        return {}

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self._steps,
            "algorithm_version": self.algorithm_version,
            "optimizer": self._optimizer.state_dict(),
            "masters": [master for _, master in self._copies],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = upgraded_first_order(state)
        self._steps, self.algorithm_version = state["steps"], state["algorithm_version"]
        for name in ("_masters", "_copies", "_optimizer"):
            vars(self).pop(name, None)
        for (_, master), stored in zip(self._copies, state["masters"], strict=True):
            master.copy_(stored)
        self._optimizer.load_state_dict(state["optimizer"])


class AdamW(FirstOrder):
    """A reference that uses gradients, on the suite's batches. It gets no verdict.

    In half precision it updates float32 master weights, which count as state. The loss is not
    scaled, so small float16 gradients can vanish.
    """

    options = {"lr": 1e-5, "weight_decay": 0.0, "clip": 1.0, "decay_steps": 0}
    optimizer_class = torch.optim.AdamW


class SGD(FirstOrder):
    """A reference like `AdamW`, without state."""

    options = {"lr": 1e-4, "weight_decay": 0.0, "clip": 0.0, "decay_steps": 0}
    optimizer_class = torch.optim.SGD

"""An object's attributes as a tree that can be stored without pickle, and back again.

Optimizers from papers keep state wherever they like, and seldom put it in ``state_dict()``.
"""

import argparse
import collections
import inspect
import io
import logging
import random
import types
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zobench.errors import UsageError

_PLAIN = (types.NoneType, bool, int, float, str)
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset, collections.deque)}
_FACTORIES = {kind.__name__: kind for kind in (dict, list, set, int, float)}
_NAMESPACES = {kind.__name__: kind for kind in (types.SimpleNamespace, argparse.Namespace)}
_STATEFUL = (torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler, *_NAMESPACES.values())
_STATELESS = (types.ModuleType, logging.Logger, io.IOBase, torch.distributed.ProcessGroup)
_ABSENT: Any = object()


def capture(owner: Any, parameters: Sequence[Tensor]) -> Any:
    """Parameters are stored as references. Other tensors are not copied."""
    return _Capture(owner, parameters).node(owner, type(owner).__name__)


def restore(owner: Any, parameters: Sequence[Tensor], tree: Any) -> None:
    """Put ``tree`` into ``owner``, reusing the objects that its constructor made."""
    _Restore(owner, parameters).value(tree, owner)


def _own_classes(owner: Any) -> dict[str, type]:
    """Those defined beside the optimizer. No other class is ever made from a stored name."""
    modules = {inspect.getmodule(base) for base in type(owner).__mro__}
    return {
        kind.__qualname__: kind
        for module in modules
        if module and module.__name__.partition(".")[0] not in ("torch", "builtins")
        for kind in vars(module).values()
        if inspect.isclass(kind) and kind.__module__ == module.__name__
    }


class _Capture:
    def __init__(self, owner: Any, parameters: Sequence[Tensor]) -> None:
        self._classes = _own_classes(owner)
        self._parameters = {id(p): index for index, p in enumerate(parameters)}
        self._memory = {_place(p): index for index, p in enumerate(parameters)}
        self._seen: dict[int, tuple[int, Any]] = {}

    def node(self, value: Any, path: str) -> Any:
        if type(value) is int and value in self._parameters:
            return ["parameter id", self._parameters[value]]
        if type(value) in _PLAIN:
            return value
        if id(value) in self._parameters:
            return ["parameter", self._parameters[id(value)]]
        if id(value) in self._seen:
            return ["same", self._seen[id(value)][0]]
        number = len(self._seen)
        self._seen[id(value)] = number, value
        return [*self._described(value, path), number]

    def _described(self, value: Any, path: str) -> list[Any]:
        if isinstance(value, Tensor):
            if _place(value) in self._memory:
                return ["parameter data", self._memory[_place(value)]]
            return ["tensor", value.detach(), str(value.device)]
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
            return ["array", torch.from_numpy(np.array(value)), isinstance(value, np.generic)]
        if isinstance(value, dict):
            factory = getattr(getattr(value, "default_factory", None), "__name__", "")
            items = [[self.node(k, path), self.node(v, _at(path, k))] for k, v in value.items()]
            return ["dict", items, factory]
        if isinstance(value, list | tuple | set | frozenset | collections.deque):
            base = next(name for name, kind in _CONTAINERS.items() if isinstance(value, kind))
            name = type(value).__qualname__ if hasattr(value, "_fields") else ""
            items = [self.node(item, path) for item in value]
            return ["items", base, items, getattr(value, "maxlen", None), name]
        if isinstance(value, torch.Generator):
            return ["torch generator", value.get_state().numpy().tobytes().hex(), str(value.device)]
        if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
            return ["python generator", value.getstate()]
        if isinstance(value, np.random.RandomState):
            return ["numpy state", _listed(value.get_state(legacy=False))]
        if isinstance(value, np.random.Generator):
            return ["numpy generator", _listed(value.bit_generator.state)]
        if isinstance(value, torch.dtype | torch.device):
            return [type(value).__name__, str(value).removeprefix("torch.")]
        name = type(value).__qualname__
        is_own = self._classes.get(name) is type(value) and not hasattr(type(value), "__members__")
        if (is_own or isinstance(value, (*_STATEFUL, torch.nn.Module))) and hasattr(
            value, "__dict__"
        ):
            fields = {k: v for k, v in vars(value).items() if not k.startswith("_optimizer_")}
            return ["object", name, [[k, self.node(v, f"{path}.{k}")] for k, v in fields.items()]]
        if not (callable(value) or isinstance(value, _STATELESS)):
            warnings.warn(
                f"{path} is a {name}, which cannot be saved. A resumed run would have it as the "
                "constructor left it. If it changes, keep its content in tensors or lists.",
                RuntimeWarning,
                stacklevel=2,
            )
        return ["as constructed"]


class _Restore:
    def __init__(self, owner: Any, parameters: Sequence[Tensor]) -> None:
        self._classes, self._parameters = _NAMESPACES | _own_classes(owner), parameters
        self._memory = {p.untyped_storage().data_ptr() for p in parameters}
        self._made: dict[int, Any] = {}
        self._reused: set[int] = set()

    def value(self, node: Any, existing: Any = _ABSENT) -> Any:
        if not isinstance(node, list):
            return node
        kind, *content = node
        if kind in ("parameter", "parameter id"):
            parameter = self._parameters[content[0]]
            return parameter if kind == "parameter" else id(parameter)
        if kind == "same":
            return self._made[content[0]]
        number = content.pop()
        # What was one object at construction may have become two since.
        if id(existing) in self._reused and kind != "as constructed":
            existing = _ABSENT
        self._reused.add(id(existing))
        self._made[number] = self._built(kind, content, existing, number)
        return self._made[number]

    def _built(self, kind: str, content: list[Any], existing: Any, number: int) -> Any:
        match kind, content:
            case "parameter data", [index]:
                return self._parameters[index].data
            case "tensor", [tensor, device]:
                return self._tensor(tensor, device, existing)
            case "array", [tensor, is_scalar]:
                array = tensor.cpu().numpy().copy()
                return array[()] if is_scalar else array
            case "dict", [items, factory]:
                return self._dict(items, factory, existing, number)
            case "items", [base, items, maxlen, name]:
                return self._items(base, items, maxlen, name, existing)
            case "object", [name, fields]:
                return self._object(name, fields, existing, number)
            case "torch generator", [text, device]:
                state = torch.tensor(list(bytes.fromhex(text)), dtype=torch.uint8)
                is_one = isinstance(existing, torch.Generator)
                return (existing if is_one else torch.Generator(device)).set_state(state)
            case "python generator", [state]:
                generator = existing if isinstance(existing, random.Random) else random.Random()
                generator.setstate(state)
                return generator
            case (("numpy state" | "numpy generator"), [state]):
                bits = _BIT_GENERATORS[state["bit_generator"]]()
                if kind == "numpy generator":
                    bits.state = state
                    return np.random.Generator(bits)
                legacy = np.random.RandomState(bits)
                legacy.set_state(state)
                return legacy
            case "dtype", [name]:
                return getattr(torch, name)
            case "device", [name]:
                return torch.device(name)
        return existing

    def _tensor(self, tensor: Tensor, device: str, existing: Any) -> Tensor:
        # In place where possible, which keeps views of one buffer together.
        if (
            isinstance(existing, Tensor)
            and (existing.shape, existing.dtype) == (tensor.shape, tensor.dtype)
            and existing.untyped_storage().data_ptr() not in self._memory
            and 0 not in existing.stride()
        ):
            existing.detach().copy_(tensor)
            return existing
        return tensor.to("cpu" if device == "cpu" else self._device(device), copy=True)

    def _device(self, stored: str) -> torch.device:
        """A run may be resumed on another GPU."""
        devices = {p.device for p in self._parameters}
        return torch.device(stored) if torch.device(stored) in devices else next(iter(devices))

    def _dict(self, items: list[Any], factory: str, existing: Any, number: int) -> dict:
        if not isinstance(existing, dict):
            existing = collections.defaultdict(_FACTORIES[factory]) if factory in _FACTORIES else {}
        before = dict(existing)
        self._made[number] = existing
        existing.clear()
        for stored_key, node in items:
            key = self.value(stored_key)
            if (value := self.value(node, before.get(key, _ABSENT))) is not _ABSENT:
                existing[key] = value
        return existing

    def _items(self, base: str, nodes: list[Any], maxlen: Any, name: str, existing: Any) -> Any:
        before = list(existing) if isinstance(existing, list | tuple) else []
        before += [_ABSENT] * len(nodes)
        items = [self.value(node, old) for node, old in zip(nodes, before, strict=False)]
        items = [None if item is _ABSENT else item for item in items]
        if base == "list" and isinstance(existing, list):
            existing[:] = items
            return existing
        if name in self._classes and hasattr(self._classes[name], "_fields"):
            return self._classes[name](*items)
        return collections.deque(items, maxlen) if base == "deque" else _CONTAINERS[base](items)

    def _object(self, name: str, fields: list[Any], existing: Any, number: int) -> Any:
        if type(existing).__qualname__ != name:
            if name not in self._classes:
                raise UsageError(
                    f"The optimizer cannot be resumed, because it made a {name} after its "
                    "construction. Make that in __init__."
                )
            kind: Any = self._classes[name]
            existing = kind.__new__(kind)
        self._made[number] = existing
        for key, node in fields:
            if (value := self.value(node, vars(existing).get(key, _ABSENT))) is not _ABSENT:
                vars(existing)[key] = value
        return existing


_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}


def _place(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.device, tensor.data_ptr() if tensor.layout == torch.strided else 0, tensor.shape


def _at(path: str, key: Any) -> str:
    return f"{path}[{key!r}]" if isinstance(key, str) else path


def _listed(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _listed(value) for key, value in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state

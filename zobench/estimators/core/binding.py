"""The trainable parameters, and the vector through which kernels reach their memory."""

import functools
import operator
import re
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from zobench.errors import UsageError
from zobench.estimators.core.memory import Watch, defect, extent_key, overlapping, write_defect
from zobench.kernels.backends import backend_for
from zobench.kernels.expr import Expr, per_tensor
from zobench.kernels.slab import compute_dtype
from zobench.kernels.space import Space, Vector
from zobench.kernels.torch_internals import write_counts
from zobench.kernels.untouched import known

Groups = list[dict[str, Any]]
_DTYPES = (torch.float64, torch.float32, torch.float16, torch.bfloat16)


class Binding:
    """``shaped`` gives the view of a tensor that the method works on; ``choice``, the kernels."""

    def __init__(self, groups: Groups, shaped: Callable[[Tensor], Tensor], choice: str) -> None:
        self._listed = [list(group["params"]) for group in groups]
        self._frozen = [p for listed in self._listed for p in listed if not p.requires_grad]
        # A bound method would keep the optimizer, and all its state, until a garbage collection.
        self._weak_shaped = weakref.WeakMethod(shaped)
        self._watched: list[Tensor] = []
        # Tied weights may be separate objects over the same memory.
        ties: dict[tuple, tuple[str, int, list[int]]] = {}
        for name, number, parameter in _trainable(groups):
            if problem := write_defect(parameter):
                raise UsageError(f"Parameter {name} cannot be trained: it {problem}")
            if parameter.numel():
                if parameter.dtype not in _DTYPES:
                    raise UsageError(
                        f"Cannot train a tensor of {parameter.dtype}; use one of {_DTYPES}."
                    )
                tie = ties.setdefault(extent_key(parameter), (name, number, []))
                tie[2].append(len(self._watched))
            self._watched.append(parameter)
        if not ties:
            raise UsageError("There is nothing to train: no parameter has requires_grad=True.")
        self.names, numbers, self._ties = map(list, zip(*ties.values(), strict=True))
        self.parameters = [self._watched[tie[0]] for tie in self._ties]
        self.ordinals = {id(self._watched[at]): n for n, tie in enumerate(self._ties) for at in tie}
        """Each parameter's place among the trained tensors, by its id."""
        for first, second in overlapping(self.parameters):
            raise UsageError(
                f"Parameters {self.names[first]} and {self.names[second]} share part of their "
                "memory, which a step would move twice. Train one of them, or clone() the other."
            )
        tensors = [shaped(_alias(parameter)) for parameter in self.parameters]
        self.weights = Space.of(tensors, partial(backend_for, choice=choice), numbers).wrap(tensors)
        repoint(self.weights, tensors)
        self._lost: list[int] = []
        self._remember()

    def is_current(self, groups: Groups) -> bool:
        """Whether the same parameters are trained, and all lie where they did."""
        return (
            not self._lost
            and len(groups) == len(self._listed)
            and all(map(same_objects, [group["params"] for group in groups], self._listed))
            and not any(parameter.requires_grad for parameter in self._frozen)
            and not self._parameter_watch.changed()
        )

    def follow(self, ours_too: bool) -> None:
        """Keep up with ``p.data = ...`` inside a step, on a parameter or on ``weights.tensors``.

        A parameter that cannot be followed is swapped for its old memory, or for a dummy, so
        that the others' probe can still be undone. `failure_reason` then says what happened.
        """
        rebound = ours_too and (
            self._tensor_watch.moved() or not same_objects(self.weights.tensors, self._tensors)
        )
        if self._lost or not (rebound or self._parameter_watch.moved()):
            return
        for index in range(len(self._ties)):
            self._follow_one(index)
        repoint(self.weights, self._tensors)
        if not self._lost:
            self._remember()

    @property
    def failure_reason(self) -> str | None:
        """Why this step cannot go on, if it cannot."""
        if not self._lost:
            return None
        return (
            f"The type, shape, device or memory of parameter {self.names[self._lost[0]]} changed "
            "during the step, so no update was made. Change parameters between steps. If its "
            "memory was freed or reshaped, it may still hold the probe: reload it."
        )

    def hand_back(self) -> None:
        """Give parameters that were cast or moved away their values without the probe."""
        for index in self._lost:
            home, parameter = self._homes[index], self.parameters[index]
            if not (defect(home) or write_defect(parameter)) and home.shape == parameter.shape:
                parameter.detach().copy_(home)

    def versions(self) -> list[int]:
        """Each tensor's count of writes through torch."""
        return write_counts(self._tensors)

    def _shaped(self, tensor: Tensor) -> Tensor:
        shaped = self._weak_shaped()
        assert shaped is not None
        return shaped(tensor)

    def _follow_one(self, index: int) -> None:
        tie, home, ours = self._ties[index], self._homes[index], self._tensors[index]
        theirs = [self._watched[at] for at in tie if self._parameter_watch.changed_at(at)]
        listed: Any = self.weights.tensors[index]
        if not (theirs or listed is not ours or self._tensor_watch.changed_at(index)):
            return
        new = theirs[0] if theirs else listed
        expected = home if theirs else self._shaped(home)
        if write_defect(new) or _kind(new) != _kind(expected):
            self._lost.append(index)
            ours.data = self._shaped(home if not defect(home) else home.new_zeros(home.shape))
            return
        new = _alias(new).view(home.shape)
        ours.data = self._shaped(new)
        for at in tie:
            twin = self._watched[at]
            if twin.shape == new.shape:
                twin.data = new
            elif new.is_contiguous():
                twin.data = new.as_strided(twin.shape, twin.stride())
            else:
                self._lost.append(index)

    def _remember(self) -> None:
        self._tensors = self.weights.held
        self._homes = [_alias(parameter) for parameter in self.parameters]
        self._parameter_watch, self._tensor_watch = Watch(self._watched), Watch(self._tensors)


def same_objects(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def repoint(vector: Vector, tensors: Sequence[Tensor | None]) -> None:
    """Make ``vector``, and so every expression that reads it, stand for these tensors."""
    # The kernels get objects of their own, which nobody can rebind between two checks.
    private = [None if tensor is None else tensor.detach() for tensor in tensors]
    vector.parts[:] = Vector(vector.space, private).parts
    vector.tensors[:] = tensors


def numbers_by_tensor(space: Space, values: Sequence[float]) -> Expr:
    """An expression that is ``values[i]`` throughout tensor ``i``."""
    tensors: dict[int, Tensor] = {}
    for slab in space.slabs:
        own = torch.tensor([values[at] for at in slab.ordinals], dtype=compute_dtype(slab.dtype))
        own = own.to(slab.device, non_blocking=True).view(-1, 1, 1)
        tensors.update(zip(slab.ordinals, own, strict=True))
    vector = space.reshaped(lambda shape: (1, 1)).wrap([tensors[at] for at in sorted(tensors)])
    for slab, part in zip(space.slabs, vector.parts, strict=True):
        assert part is not None
        part.numbers = tuple(known(values[ordinal]) for ordinal in slab.ordinals)
    return per_tensor(vector)


def _trainable(groups: Groups) -> list[tuple[str, int, Tensor]]:
    """Each with its name, or else its position, and the number of its group."""
    found: list[tuple[str, int, Tensor]] = []
    for number, group in enumerate(groups):
        names = group.get("param_names", [])
        for index, parameter in enumerate(group["params"]):
            name = names[index] if index < len(names) else str(len(found))
            found.append((name, number, parameter))
    return [entry for entry in found if entry[2].requires_grad]


def _kind(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.dtype, tensor.shape, tensor.device


def _alias(tensor: Tensor) -> Tensor:
    """A plain tensor over the same memory, which torch lets us write in any mode."""
    if type(tensor) in (Tensor, torch.nn.Parameter) and not tensor.is_inference():
        return tensor.detach()
    with torch.inference_mode(False):
        if not tensor.is_inference():
            return tensor.detach().as_subclass(Tensor)
        alias = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
        place = tensor.storage_offset(), tensor.shape, tensor.stride()
        return alias.set_(tensor.untyped_storage(), *place)


_NUMBERED = re.compile(r"(?:.*?\.)??\d+(?=\.)")


@functools.lru_cache(maxsize=8192)
def layer_of(name: str) -> str:
    """Up to the first number, as in ``model.layers.3``; without one, the parameter's module."""
    numbered = _NUMBERED.match(name)
    return numbered[0] if numbered else name.rpartition(".")[0] or name

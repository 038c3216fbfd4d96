"""A method's buffers. Others may replace, move or delete their tensors in ``optimizer.state``."""

from collections.abc import Callable, Container, MutableMapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zobench.errors import UsageError
from zobench.estimators.core.binding import Binding, repoint, same_objects
from zobench.estimators.core.memory import Watch, defect
from zobench.kernels.slab import matrix_shape
from zobench.kernels.space import Cover, Precision, Shape, Vector, buffer_dtype
from zobench.kernels.torch_internals import view_base, write_counts

Reshape = Callable[[int, int], Shape]
"""Gives a buffer's shape for a matrix of so many rows and columns."""
State = MutableMapping[Tensor, dict[str, Any]]


@dataclass(frozen=True)
class Recipe:
    name: str
    saved: bool
    fill: float
    precision: Precision
    cover: Cover
    shapes: dict[Shape, Shape] | None
    """Its shape by each matrix's sides. The method's function would keep its optimizer alive."""

    def covers(self, binding: Binding) -> bool:
        return self.shapes is None or matrix_sides(binding) <= self.shapes.keys()


def matrix_sides(binding: Binding) -> set[tuple[int, int]]:
    return {matrix_shape(tensor.shape) for tensor in binding.weights.held if tensor.ndim >= 2}


class Buffer:
    """Memory of our own, which takes its values from whatever ``state`` holds under its name."""

    _keys: list[Any]
    _all: list[Any]
    """The keys and values of the state when its entries were last looked up."""
    _in_place: list[Tensor | None]

    def __init__(
        self, recipe: Recipe, binding: Binding, state: State, loaded: Container[int] = ()
    ) -> None:
        """``loaded`` has the ids of tensors in ``state`` that nobody else holds."""
        self.recipe, self._binding = recipe, binding
        self._space = binding.weights.space
        if (own := recipe.shapes) is not None:
            self._space = self._space.with_matrices(lambda full: own[matrix_shape(full)])
        shapes = {
            ordinal: torch.Size(shape)
            for slab in self._space.slabs
            if recipe.cover == "all" or slab.matrices == (recipe.cover == "matrices")
            for ordinal, shape in zip(slab.ordinals, slab.shapes, strict=True)
        }
        self._covered = sorted(shapes)
        self._shapes = [shapes[index] for index in self._covered]
        self._owners = [binding.parameters[index] for index in self._covered]
        found = self._checked(self._listed(state) if recipe.saved else [None] * len(shapes))
        self.gaps = sum(source is None for source in found)
        """How many of its tensors were last started from the fill, for want of state."""
        # A copy would hold the state twice on resuming. Factors need the slack of a flat buffer.
        if recipe.shapes is None and all(id(t) in loaded for t in found) and self._fit(found):
            self._tensors: list[Tensor] = found
        else:
            self._tensors = self._allocate().held
            self._fill_from(found, self._tensors)
        self.vector = Vector(self._space, self._placed())
        self._publish(state)

    @property
    def is_partial(self) -> bool:
        return 0 < self.gaps < len(self._tensors)

    def is_safe(self) -> bool:
        """Whether kernels may still read our memory."""
        return not self._watch.reallocated()

    def has_moved(self, state: State) -> bool:
        """Whether any tensor was replaced or rebound. This is quick enough for each pass."""
        return (
            (self.recipe.saved and not self._is_listed(state))
            or not same_objects(self.vector.tensors, self._in_place)
            or self._watch.moved()
        )

    def follow(self, state: State) -> bool:
        """Take over tensors that were changed in any way, and say whether there were any."""
        if not (self.has_moved(state) or self._watch.changed()):
            return False
        ours = [self.vector.tensors[index] for index in self._covered]
        listed = self._listed(state) if self.recipe.saved else self._tensors
        rows = zip(listed, ours, self._tensors, strict=True)
        sources = self._checked([mine if theirs is own else theirs for theirs, mine, own in rows])
        self.gaps = sum(source is None for source in sources)
        # Into new memory, since the old may be gone, but under the objects that others hold.
        fresh = self._allocate().held
        self._fill_from(sources, fresh)
        for own, tensor in zip(self._tensors, fresh, strict=True):
            own.data = tensor
        self._publish(state)
        return True

    def writes(self) -> int:
        """A count that rises with each write to saved state through torch."""
        return sum(write_counts(self._counted))

    def _allocate(self) -> Vector:
        recipe = self.recipe
        # What is made in inference mode could not be written by a later step outside it.
        with torch.inference_mode(False):
            return self._space.full(recipe.fill, recipe.precision, recipe.cover)

    def _fit(self, tensors: list[Tensor]) -> bool:
        return all(
            (t.dtype, t.device) == (buffer_dtype(self.recipe.precision, p.dtype), p.device)
            and t.is_contiguous()
            and not t.is_inference()
            for t, p in zip(tensors, self._owners, strict=True)
        )

    def _is_listed(self, state: State) -> bool:
        # Looking a tensor up is slow, so the entries are looked up only when they are others.
        if not (same_objects([*state], self._keys) and same_objects([*state.values()], self._all)):
            self._keys, self._all = [*state], [*state.values()]
            self._entries = [state.get(parameter) or {} for parameter in self._owners]
        name = self.recipe.name
        return same_objects([entry.get(name) for entry in self._entries], self._tensors)

    def _listed(self, state: State) -> list[Any]:
        name = self.recipe.name
        return [(state.get(parameter) or {}).get(name) for parameter in self._owners]

    def _checked(self, sources: list[Any]) -> list[Any]:
        for index, shape, source in zip(self._covered, self._shapes, sources, strict=True):
            problem = None if source is None else defect(source)
            if source is not None and not problem and source.shape != shape:
                problem = f"has shape {tuple(source.shape)}, where {tuple(shape)} is needed."
            if problem:
                raise UsageError(
                    f"The state {self.recipe.name!r} of parameter {self._binding.names[index]} "
                    f"{problem} To start it afresh, use `del optimizer.state[parameter]`."
                )
        return sources

    def _fill_from(self, sources: list[Any], targets: list[Tensor]) -> None:
        for source, target in zip(sources, targets, strict=True):
            if source is not None:
                target.copy_(source.detach())

    def _placed(self) -> list[Tensor | None]:
        placed = dict(zip(self._covered, self._tensors, strict=True))
        return [placed.get(index) for index in range(len(self._binding.parameters))]

    def _publish(self, state: State) -> None:
        self._in_place = self._placed()
        repoint(self.vector, self._in_place)
        self._watch = Watch(self._tensors)
        # Views of one flat buffer share their count of writes.
        bases = {id(view_base(t)): t for t in self._tensors}
        self._counted = list(bases.values()) if self.recipe.saved else []
        self._keys, self._all = [None], []
        if self.recipe.saved:
            for parameter, tensor in zip(self._owners, self._tensors, strict=True):
                state.setdefault(parameter, {})[self.recipe.name] = tensor

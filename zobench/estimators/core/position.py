"""Where the weights stand during a step.

A probe is not undone when its loss has been read. The next pass, which is the next probe or the
update, undoes it on the way, so that a two-point step takes three passes instead of four.
"""

from collections.abc import Callable, Mapping, Sequence

import torch

from zobench.kernels.expr import Expr, rounded, stochastically_rounded
from zobench.kernels.space import Total, Vector

RoundingKey = Callable[[int], int] | None


class Position:
    """The weights through one step. A probe is undone by subtracting it."""

    def __init__(
        self, weights: Vector, rounding_key: RoundingKey = None, round_restored: bool = False
    ) -> None:
        """``rounding_key`` gives each unbiased rounding a key. None rounds to the nearest."""
        self.weights, self._rounding_key, self._roundings = weights, rounding_key, 0
        self.round_restored = round_restored
        """Round the restored weights to their dtype before an update is added."""
        self.has_written = False
        self._offset: Expr | None = None
        self._centre: Vector | None = None
        """The buffer being probed around. It has traded places with the weights."""

    @property
    def is_displaced(self) -> bool:
        return self._offset is not None or self._centre is not None

    @property
    def has_centre(self) -> bool:
        return self._centre is not None

    def move(
        self, offset: Expr | None, centre: Vector | None = None, undo_first: bool = False
    ) -> None:
        """Make the parameters hold ``centre + offset``; the centre is the weights by default.

        ``undo_first`` rounds between undoing the current probe and adding this one.
        """
        weights = self.weights
        if centre is self._centre:
            if offset is None:
                if self._offset is None:
                    return
                value = weights.memory - self._offset
            elif self._offset is None:
                value = weights.memory + offset
            elif undo_first:
                value = rounded(weights.memory - self._offset) + offset
            else:
                value = weights.memory + (offset - self._offset)
            stores = {weights: value}
        else:
            stores = self._restored()
            home = stores.get(weights, weights.memory)
            start = home if centre is None else stores.get(centre, centre.memory)
            stores[weights] = start if offset is None else start + offset
            if centre is not None:
                stores[centre] = home
        displaced = [vector for vector in (weights, centre, self._centre) if vector is not None]
        self._sweep(stores, (), dict.fromkeys(displaced))
        self._offset, self._centre = offset, centre

    def settle(self, stores: Mapping[Vector, Expr], totals: Sequence[Expr] = ()) -> list[Total]:
        """Undo the probe and make ``stores``, whose expressions see the restored values."""
        restored = self._restored()
        if not (restored or stores or totals):
            return []
        sums = self._sweep({**restored, **stores}, totals, restored)
        self._offset = self._centre = None
        return sums

    def written(self, value: Expr) -> Expr:
        """What to store in the weights so that they hold ``value``."""
        if self._rounding_key is None:
            return value
        self._roundings += 1
        return stochastically_rounded(value, self._rounding_key(self._roundings))

    def unwritten(self) -> tuple[Expr, dict[Vector, None]] | None:
        """What the forward pass is to see in place of the weights, and what that may not read."""
        return None

    def depends_on(self, vector: Vector) -> bool:
        """Whether undoing the current probe will read ``vector``."""
        pending = [node for node in (self._offset, self._centre) if node is not None]
        while pending:
            node = pending.pop()
            if node is vector:
                return True
            pending += node.args
            if node.op in ("outer", "each"):
                pending += node.value if node.op == "outer" else [node.value]
        return False

    def _restored(self) -> dict[Vector, Expr]:
        weights = self.weights
        centre = weights.memory
        if self._offset is not None:
            centre = centre - self._offset
            if self.round_restored:
                centre = rounded(centre)
        if self._centre is not None:
            return {weights: self._centre.memory, self._centre: centre}
        return {} if self._offset is None else {weights: centre}

    def _sweep(
        self,
        stores: Mapping[Vector, Expr],
        totals: Sequence[Expr],
        aliases: Mapping[Vector, Expr | None],
    ) -> list[Total]:
        sums = self.weights.space.sweep(stores, totals, aliases)
        if self.weights in stores:
            self.note_written()
        return sums

    def note_written(self) -> None:
        self.has_written = True
        # The kernels write behind torch's back; autograd must still notice.
        torch.autograd.graph.increment_version(self.weights.tensors)  # type: ignore[arg-type]


class ExactPosition(Position):
    """A probe is undone from a copy of the weights."""

    def __init__(
        self, weights: Vector, rounding_key: RoundingKey, copy: Callable[[], Vector]
    ) -> None:
        super().__init__(weights, rounding_key)
        self._copy = copy

    def move(
        self, offset: Expr | None, centre: Vector | None = None, undo_first: bool = False
    ) -> None:
        if offset is None and centre is None:
            self.settle({})
            return
        weights = self.weights
        home = self._copy().memory if self.is_displaced else weights.memory
        start = home if centre is None else centre.memory
        stores = {weights: start if offset is None else start + offset}
        if not self.is_displaced:
            stores[self._copy()] = home
        # What the other roundings forbid is forbidden here, so that a method works under all.
        self._sweep(stores, (), dict.fromkeys([weights] if centre is None else [weights, centre]))
        self._offset, self._centre = offset, centre

    def _restored(self) -> dict[Vector, Expr]:
        return {self.weights: self._copy().memory} if self.is_displaced else {}


class UnwrittenPosition(Position):
    """The weights never hold a probe. It is given to the forward pass, a few layers at a time."""

    def move(
        self, offset: Expr | None, centre: Vector | None = None, undo_first: bool = False
    ) -> None:
        self._offset, self._centre = offset, centre

    def settle(self, stores: Mapping[Vector, Expr], totals: Sequence[Expr] = ()) -> list[Total]:
        self._offset = self._centre = None
        return super().settle(stores, totals)

    def unwritten(self) -> tuple[Expr, dict[Vector, None]] | None:
        if not self.is_displaced:
            return None
        start = self.weights if self._centre is None else self._centre
        value = start.memory if self._offset is None else start.memory + self._offset
        return value, dict.fromkeys([self.weights, start])

    def _restored(self) -> dict[Vector, Expr]:
        return {}

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.validation import Around, Choice, whole
from zobench.kernels.expr import Expr, by_shape, outer
from zobench.kernels.space import Vector

LEFT_STREAM, RIGHT_STREAM, CORE_STREAM = 2000, 3000, 4000


class LOZO(ZOEstimator):
    """MeZO along low-rank directions: W ← W − η·p·UVᵀ for each matrix W.

    U is Gaussian and new at every step; V is Gaussian and kept for ``interval`` steps. Other
    tensors get dense noise. As in the released code, there is no division by the rank. Two forward
    passes; the state is V.

    Chen et al., "Enhancing Zeroth-Order Fine-Tuning for Language Models with Low-Rank
    Structures", ICLR 2025.

    On a refresh, that code updates along a direction that it did not probe. Here V has a noise
    stream of its own, which prevents that.

    Args:
        rank: The columns of U and V.
        interval: Steps between draws of V.
    """

    options = {"lr": 1e-7, "rank": 4, "interval": 100}
    rules = {"rank": whole(1), "interval": whole(1)}
    search_space = {"lr": Around(10), "rank": Choice(1, 2, 4), "interval": Choice(50, 100)}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        direction = self.lift(self.coordinates(), self.basis())
        self.descend(self.slope(closure, direction) * direction)

    def coordinates(self) -> Expr:
        """This step's U for matrices, and dense noise for other tensors."""
        return by_shape(self.noise(LEFT_STREAM), self.noise())

    def basis(self) -> Vector:
        """Vᵀ for this step."""
        right = self.buffer("right", precision="full", cover="matrices", shape=self._right_shape)
        if self.due(self.hyper["interval"]):
            drawn_at = self.steps - self.steps % self.hyper["interval"]
            self.assign({right: self.noise(RIGHT_STREAM, drawn_at)})
        return right

    def lift(self, coordinates: Expr, right: Vector, slot: str = "left") -> Expr:
        """The full-size direction with these coordinates. It is valid until ``slot`` is reused."""
        left = self.scratch(slot, shape=self.left_shape)
        self.assign({left: coordinates})
        return by_shape(outer(left, right), coordinates)

    def carried(self, factor: Vector, right: Vector) -> Expr:
        """``factor`` in this step's basis: N·V_oldᵀ·V_new/columns where V has just been drawn."""
        interval = self.hyper["interval"]
        if self.steps == 0 or self.steps % interval:
            return factor
        # Into scratch, so that a failed step leaves the state as it was.
        moved = self.scratch("carried", shape=self.left_shape)
        previous = self.scratch("previous_right", shape=self._right_shape)
        self.assign({previous: self.noise(RIGHT_STREAM, self.steps - interval)})
        self.assign({moved: factor})
        for n, old, new in zip(moved.held, previous.held, right.held, strict=True):
            n.copy_(n @ (old @ new.T / new.shape[1]))
        return by_shape(moved, factor)

    def left_shape(self, rows: int, columns: int) -> tuple[int, int]:
        return rows, self.hyper["rank"]

    def _right_shape(self, rows: int, columns: int) -> tuple[int, int]:
        return self.hyper["rank"], columns

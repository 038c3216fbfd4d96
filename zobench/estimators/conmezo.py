import math

from zobench.estimators.base import Closure, ZOEstimator
from zobench.estimators.validation import FRACTION, Around, Choice, number, one_of, whole
from zobench.kernels.expr import Expr, rounded
from zobench.kernels.space import Total, Vector

CONE_OPTIONS = {"theta": 1.35, "beta": 0.99, "warmup_steps": 0}
CONE_RULES = {
    # The slack admits π/2 written as 1.5708.
    "theta": number("an angle from 0 to π/2", lambda theta: 0 <= theta <= math.pi / 2 + 1e-4),
    "beta": FRACTION,
    "warmup_steps": whole(0),
}
_START_STREAM = 1000


def on_cone(axis: Expr, norm: Total, noise: Expr, theta: float, size: int) -> Expr:
    """√size·cosθ·axis/norm + sinθ·noise, or the noise alone while there is no axis."""
    # Arithmetic instead of a branch: on a GPU the norm is a tensor that the host must not wait for.
    absent = (norm < 1e-8) * 1.0
    cosine, sine = math.sin(math.pi / 2 - theta), math.sin(theta)  # exactly 0 and 1 at π/2
    along = (1 - absent) * math.sqrt(size) * cosine / (norm + absent)
    return axis * along + noise * (absent + (1 - absent) * sine)


def warmed_up(beta: float, step: int, warmup_steps: int) -> float:
    """β_t: 0.1 for the first tenth of the warm-up, then rising towards ``beta``."""
    if step > warmup_steps or warmup_steps == 0:
        return beta
    progress = max(step - warmup_steps / 10, 0) / (0.9 * warmup_steps)
    return beta - (beta - 0.1) / (1 + 8 * progress**1.8) ** 3


class ConMeZO(ZOEstimator):
    """MeZO with directions drawn from a cone around the momentum m. With u ~ N(0, I):

        z = √d·cosθ·m/‖m‖ + sinθ·u
        x ← x − η·p·z
        m ← β_t·m + (1−β_t)·p·z

    Two forward passes; the state is m. θ = π/2 is exactly MeZO.

    Behric, Zhang, Li and Thekumparampil, "ConMeZO: Adaptive Descent-Direction Sampling for
    Gradient-Free Finetuning of Large Language Models", AISTATS 2026.

    As in the released code, and unlike the paper, u is Gaussian and m starts from its own Gaussian.
    That code estimates ‖m‖, which fails at small d, and probes from one buffer, which overflows
    near θ = π/2. We keep m apart, and so draw noise three times a step, like our MeZO, where it
    draws twice against four. It also fixes the warm-up and ignores decay and schedules. Its scripts
    differ from the paper in θ and β; the suites follow the paper.

    Args:
        theta: The cone's half-angle θ.
        beta: The momentum's decay β.
        warmup_steps: When β_t reaches β. The paper uses a tenth of the run; 0 is no warm-up.
        norm: ``"exact"`` measures ‖m‖; ``"recurrence"`` estimates it as the released code does.
        start: The first m: ``"gaussian"``, or ``"zero"`` as in the released quadratic.
    """

    options = {**CONE_OPTIONS, "norm": "exact", "start": "gaussian"}
    rules = {
        **CONE_RULES,
        "norm": one_of("exact", "recurrence"),
        "start": one_of("gaussian", "zero"),
    }
    search_space = {"lr": Around(10), "theta": Choice(1.35, 1.4), "beta": Choice(0.95, 0.99)}

    def advance(self, closure: Closure, anchor: Closure) -> None:
        m, size = self.buffer("momentum"), self.weights.space.size
        if self.steps == 0:
            self._start(m, size)
        theta, norm = self.hyper["theta"], self.scalars["norm"]
        if self.hyper["norm"] == "exact" and self.steps:
            norm = self._remeasured(norm, m)
        z = on_cone(m, norm, self.noise(), theta, size)
        slope = self.slope(closure, z)

        beta = warmed_up(self.hyper["beta"], self.steps, self.hyper["warmup_steps"])
        gain = (1 - beta) * slope
        averaged = rounded(beta * m + gain * z)
        direction, store = self.precondition(slope * z)
        if self.hyper["norm"] == "exact":
            (squared,) = self.descend(direction, {**store, m: averaged}, [averaged.square()])
        else:
            self.descend(direction, {**store, m: averaged})
            along = beta * norm + gain * math.sqrt(size) * math.cos(theta)
            squared = along * along + size * gain * gain * math.sin(theta) ** 2
        self.scalars["norm"] = squared**0.5

    def precondition(self, gradient: Expr) -> tuple[Expr, dict[Vector, Expr]]:
        """The direction to descend along, and further state to store. A hook for subclasses."""
        return gradient, {}

    def _start(self, m: Vector, size: int) -> None:
        if self.hyper["start"] == "zero":
            self.scalars["norm"] = 0.0
            return
        first = rounded(self.noise(_START_STREAM))
        (squared,) = self.assign({m: first}, [first.square()])
        self.scalars["norm"] = (squared if self.hyper["norm"] == "exact" else size) ** 0.5

"""What a leaderboard compares, and on which scale."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args

import numpy as np

from zobench.errors import UsageError, unknown

Score = Literal["best", "final"]
Metric = Literal["score", "loss"]
ABSENT = "–"


@dataclass(frozen=True)
class Scale:
    name: Literal["score", "loss", "objective"]
    column: str
    dev_column: str
    default_margin: float
    """In the units that users see: points, nats, or percent of an objective."""

    @property
    def is_score(self) -> bool:
        """Scores lie between 0 and 1, and higher is better. On other scales lower is."""
        return self.name == "score"

    @property
    def factor(self) -> float:
        """From stored to shown values."""
        return 100.0 if self.is_score else 1.0

    def merit(self, values: np.ndarray) -> np.ndarray:
        """Higher is better. Objectives span decades, so they count by a logarithm of any sign."""
        if self.name == "objective":
            return -np.arcsinh(np.clip(values, -1e100, 1e100) * 1e30)
        return values if self.is_score else -values

    def merit_of_margin(self, margin: float) -> float:
        return math.log1p(margin / 100) if self.name == "objective" else margin / self.factor

    def spell(self, value: float, signed: bool = False) -> str:
        if not math.isfinite(value):
            return ABSENT
        form = {"score": "z.1f", "loss": "z.3f" if abs(value) < 1e4 else ".2e", "objective": ".2e"}
        return f"{self.factor * value:{'+' if signed else ''}{form[self.name]}}"

    def spell_margin(self, margin: float) -> str:
        unit = {"score": " point" if margin == 1 else " points", "loss": "", "objective": "%"}
        return f"{margin:g}{unit[self.name]}"


SCORE = Scale("score", "test_score", "dev_score", 1.0)
LOSS = Scale("loss", "test_loss", "dev_loss", 0.01)
OBJECTIVE = Scale("objective", "dev_loss", "dev_loss", 1.0)


@dataclass(frozen=True)
class Measure:
    score: str = "best"
    """Each run counts at its best-on-dev checkpoint, or at its end."""
    metric: str = "score"
    margin: float | None = None
    """How near the best a method must be shown to be, to be level with it."""

    def __post_init__(self) -> None:
        for name, kind in (("score", Score), ("metric", Metric)):
            if getattr(self, name) not in get_args(kind):
                raise unknown(name, str(getattr(self, name)), get_args(kind))
        margin = self.margin
        if margin is not None and not (isinstance(margin, Real) and 0 <= margin < math.inf):
            raise UsageError(
                f"--margin cannot be {margin!r}. Give points of score, such as 0.5, or a loss, "
                "such as 0.02."
            )

    def scale(self, is_objective: bool) -> Scale:
        return OBJECTIVE if is_objective else SCORE if self.metric == "score" else LOSS

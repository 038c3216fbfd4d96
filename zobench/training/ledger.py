"""What a run has spent, and whether its budget allows another step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from zobench.suites.budgets import BudgetKind


class Passes(NamedTuple):
    minibatch: int
    anchor: int


@dataclass
class Spending:
    """On one kind of step."""

    passes: Passes
    """Of the latest such step."""
    seconds: float = 0.0
    examples: int = 0


@dataclass
class Ledger:
    """The three costs of a run so far, and what they suggest about the next step.

    Steps on the large batch cost many times more than others, so each kind is tracked by itself.
    """

    ordinary: Spending
    anchored: Spending
    steps: int = 0

    @classmethod
    def expecting(cls, ordinary: Sequence[int], anchored: Sequence[int]) -> Self:
        """An empty ledger, from the passes that each kind of step is likely to make."""
        return cls(Spending(Passes(*ordinary)), Spending(Passes(*anchored)))

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        if "calls" in stored:  # format 1 has a list for each figure, with the ordinary step first
            columns = (stored[key] for key in ("calls", "seconds_by_kind", "examples_by_kind"))
            kinds = list(zip(*columns, strict=True))
        else:
            rows = (stored["ordinary"], stored["anchored"])
            kinds = [(row["passes"], row["seconds"], row["examples"]) for row in rows]
        ordinary, anchored = (Spending(Passes(*passes), *rest) for passes, *rest in kinds)
        return cls(ordinary, anchored, stored["steps"])

    @property
    def seconds(self) -> float:
        return self.ordinary.seconds + self.anchored.seconds

    @property
    def examples(self) -> int:
        return self.ordinary.examples + self.anchored.examples

    def spending(self, anchored: bool) -> Spending:
        return self.anchored if anchored else self.ordinary

    def record(self, anchored: bool, passes: Sequence[int], examples: int, seconds: float) -> None:
        self.steps += 1
        kind = self.spending(anchored)
        kind.passes = Passes(*passes)
        kind.examples += examples
        kind.seconds += seconds

    def seconds_per_example(self, anchored: bool, otherwise: float) -> float:
        if (kind := self.spending(anchored)).examples:
            return kind.seconds / kind.examples
        return self.seconds / self.examples if self.examples else otherwise


@dataclass(frozen=True)
class Budget:
    kind: BudgetKind
    limit: float
    batch_size: int

    def spent(self, ledger: Ledger) -> float:
        if self.kind == "steps":
            return ledger.steps
        return ledger.seconds if self.kind == "wallclock" else ledger.examples / self.batch_size

    def allows(self, ledger: Ledger, examples: int, seconds: float) -> bool:
        """Whether a step that is expected to cost this much would end within the limit."""
        if self.kind == "steps":
            return ledger.steps < self.limit
        if self.kind == "wallclock":
            return ledger.seconds + seconds <= self.limit
        return ledger.examples + max(examples, 1) <= self.limit * self.batch_size

"""What a run has spent, and whether its budget allows another step."""

from dataclasses import dataclass, field
from typing import Any, Self

from zobench.suites.budgets import BudgetKind


@dataclass
class Ledger:
    """The three costs of a run so far, and what they suggest about the next step.

    Steps on the large batch cost many times more than others, so each kind is tracked by itself:
    the lists below are indexed by whether a step needs the anchor.
    """

    calls: list[list[int]]
    """Passes over the minibatch and over the anchor in the latest step of each kind."""
    steps: int = 0
    seconds_by_kind: list[float] = field(default_factory=lambda: [0.0, 0.0])
    examples_by_kind: list[int] = field(default_factory=lambda: [0, 0])

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        return cls(**stored)

    @property
    def seconds(self) -> float:
        return sum(self.seconds_by_kind)

    @property
    def examples(self) -> int:
        return sum(self.examples_by_kind)

    def record(self, anchored: bool, calls: list[int], examples: int, seconds: float) -> None:
        self.steps += 1
        self.calls[anchored] = calls
        self.examples_by_kind[anchored] += examples
        self.seconds_by_kind[anchored] += seconds

    def seconds_per_example(self, anchored: bool, otherwise: float) -> float:
        if self.examples_by_kind[anchored]:
            return self.seconds_by_kind[anchored] / self.examples_by_kind[anchored]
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

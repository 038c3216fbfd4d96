"""What a run has spent, and whether its budget allows another step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from zobench.budgets import Budget, Cost
from zobench.migrations import upgraded_ledger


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
class CostCounter:
    """The three costs of a run so far, and what they suggest about the next step.

    Steps on the large batch cost many times more than others, so each kind is tracked by itself.
    """

    ordinary: Spending
    anchored: Spending
    steps: int = 0
    real_seconds: float = 0.0
    charged_seconds: float = 0.0
    """Like ``real_seconds``, of the steps that went through the model."""
    generated_tokens: int = 0

    @classmethod
    def expecting(cls, ordinary: Sequence[int], anchored: Sequence[int]) -> Self:
        """Nothing spent yet, and the passes that each kind of step is likely to make."""
        return cls(Spending(Passes(*ordinary)), Spending(Passes(*anchored)))

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        stored = upgraded_ledger(stored)
        ordinary, anchored = (
            Spending(Passes(*row["passes"]), row["seconds"], row["examples"])
            for row in (stored["ordinary"], stored["anchored"])
        )
        clocks = stored["real_seconds"], stored["charged_seconds"]
        return cls(ordinary, anchored, stored["steps"], *clocks, stored["generated_tokens"])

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
class RunBudget:
    """One run's budget."""

    budget: Budget
    limit: float
    batch_size: int

    def spent(self, costs: CostCounter) -> float:
        forwards = costs.examples / self.batch_size
        return self.budget.spent(Cost(costs.steps, forwards, costs.seconds))

    def allows(self, costs: CostCounter, examples: int, seconds: float) -> bool:
        """Whether a step that is expected to cost this much would end within the limit."""
        forwards = (costs.examples + max(examples, 1)) / self.batch_size
        after = Cost(costs.steps + 1, forwards, costs.seconds + seconds)
        return self.limit > 0 and self.budget.spent(after) <= self.limit

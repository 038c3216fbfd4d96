"""When a run is evaluated, and when a tuning trial is given up."""

from collections.abc import Sequence

from zobench.results.schema import Evaluation, RunInfo
from zobench.suites.keys import Suite

_HOPELESS_LOSS = 1.1  # times the loss at step 0


class HopelessTrial(Exception):
    """A tuning trial is worse than where it began, with much of its budget still to go."""


class Schedule:
    """Evaluations fall at even marks of the budget. The last is made wherever the run ends."""

    def __init__(self, info: RunInfo, suite: Suite) -> None:
        self._info = info
        # Such a trial is looked at only to drop it, after a quarter and after a half.
        self._is_ranked_by_end = info.is_trial and suite.tune_by == "end"
        self._marks = min(suite.evaluations, 4) if self._is_ranked_by_end else suite.evaluations
        self.extra_steps = () if self._is_ranked_by_end else suite.evaluate_at

    def is_due(self, mark: int, spent: float) -> bool:
        """Whether a run that has spent so much is to be evaluated for this mark."""
        if mark >= self._marks or spent * self._marks < mark * self._info.limit:
            return False
        return not self._is_ranked_by_end or self.mark_after(spent) < self._marks

    def mark_after(self, spent: float) -> int:
        return int(spent * self._marks / self._info.limit + 1e-9) + 1

    def drop_if_hopeless(self, curve: Sequence[Evaluation], spent: float) -> None:
        start, now = curve[0], curve[-1]
        applies = self._is_ranked_by_end and 0.25 <= spent / self._info.limit < 1
        worse = now.dev_loss > _HOPELESS_LOSS * start.dev_loss > 0 and self._info.metric != "reward"
        # A model that overfits has a rising loss too, but keeps its score.
        if applies and worse and not now.dev_score > start.dev_score:
            raise HopelessTrial(
                f"Dropped as hopeless at step {now.step}: the dev loss has risen from "
                f"{start.dev_loss:.4g} to {now.dev_loss:.4g}."
            )

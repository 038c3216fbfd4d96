"""Choosing the padded shapes of a task's steps, alike for every seed and method."""

from collections.abc import Sequence

from numpy.random import RandomState

from zobench.errors import UsageError
from zobench.kernels.program import compiling
from zobench.models.fast.compiled import CompiledForward, ShapeRecorder, require_packing
from zobench.models.fast.graph_shapes import Shape, ShapeSet
from zobench.models.scoring.encoding import Row, usable_rows
from zobench.models.scoring.scorer import Scorer
from zobench.models.settings import ModelSettings
from zobench.tasks.example import Example
from zobench.training.spec import Setup

_FORESEEN_BATCHES = 400
_BATCHES_PER_LONGEST = 11


class StepGraphs:
    """Scorers for training steps. Evaluation is off the clock, and stays eager."""

    def __init__(
        self, setup: Setup, scorer: Scorer, train: Sequence[Row], settings: ModelSettings
    ) -> None:
        if setup.objective == "metric" and scorer.scoring.metric != "accuracy":
            raise UsageError(
                f"A step on {setup.task} generates text or counts its tokens, which is not "
                "compiled. Run without compile = true."
            )
        require_packing(scorer.forward, max(map(_length, train)))
        self._setup, self._eager, self.train = setup, scorer, train
        self._model_key = setup.model and setup.model.fingerprint, settings
        self._scorers: dict[int, Scorer] = {}

    def scorer(self, micro_batch_size: int) -> Scorer:
        """Smaller micro-batches, after memory has run out, get smaller shapes."""
        if micro_batch_size not in self._scorers:
            with compiling():
                shapes = self.shapes(micro_batch_size)
            forward = CompiledForward(self._eager.forward, shapes, self._model_key)
            self._scorers[micro_batch_size] = self._eager.through(forward)
        return self._scorers[micro_batch_size]

    def shapes(self, micro_batch_size: int) -> ShapeSet:
        suite, data = self._setup.suite, self._setup.data
        assert data is not None
        rows = self._usable(self._setup.typical_rows) or self.train
        random, batches = RandomState(0), list[list[Row]]()
        while len(batches) < _FORESEEN_BATCHES:
            epoch = [rows[index] for index in random.permutation(len(rows))]
            starts = range(0, len(epoch), suite.batch_size)[-_FORESEEN_BATCHES:]
            batches += [epoch[start : start + suite.batch_size] for start in starts]
        # Other seeds draw longer rows than these, up to the task's longest, which is a probe.
        if probes := self._usable(data.check_rows):
            longest = max(probes, key=_length)
            for batch in batches[::_BATCHES_PER_LONGEST]:
                batch[0] = longest
        # Every method gets the shapes of the large batch, although few use it.
        batches.append(epoch[: None if suite.anchor_size == "all" else suite.anchor_size])
        return ShapeSet([need for batch in batches for need in self.needs(batch, micro_batch_size)])

    def needs(self, rows: Sequence[Row], micro_batch_size: int) -> list[Shape]:
        """The sizes of the passes that give the objective on these rows."""
        recorder = ShapeRecorder(self._eager.forward)
        batch = self._eager.through(recorder).collate(rows, micro_batch_size)
        if self._setup.suite.objective == "metric":
            recorder.needs.clear()
            for part in batch.micro_batches:
                batch.prepare_scores(part)
        return recorder.needs

    def _usable(self, examples: Sequence[Example]) -> list[Row]:
        return usable_rows(self._eager.through(self._eager.forward).encode, examples)


def _length(row: Row) -> int:
    options = [*row.continuations, *filter(None, [row.target])]
    return max([len(row.tokens), *(len(option.inputs) for option in options)])

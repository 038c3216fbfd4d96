"""What the loop trains: weights, a loss on batches of row numbers, and an evaluation."""

import copy
import json
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import torch

from zobench.errors import UsageError, ZobenchError
from zobench.estimators.core.trace import Trace
from zobench.kernels.cuda.graphs import Graphs
from zobench.kernels.matmul import choose_matmul
from zobench.models.locate import locate
from zobench.models.settings import ModelSettings
from zobench.tasks import quadratic
from zobench.training.machine import keep_freed_memory
from zobench.training.spec import Setup

if TYPE_CHECKING:
    from zobench.models.loading import LoadedModel


class Scores(NamedTuple):
    dev_loss: float
    dev_score: float = math.nan
    test_score: float = math.nan
    test_loss: float = math.nan


class Problem(Protocol):
    parameters: dict[str, torch.nn.Parameter]
    train_size: int
    model_bytes: int
    shortcuts: tuple[str, ...]
    """Those of the forward pass that are in force. They are the same for all seeds and methods."""
    dropped_shortcuts: tuple[str, ...]
    """Those that were tried, and did not give the stock model's results."""
    dropped_on_rows: tuple[str, ...]
    """Shortcuts that failed only on the task's data."""

    @property
    def generated_tokens(self) -> int:
        """By `loss`, so far."""

    def begin_run(self) -> None:
        """Drop what earlier runs' steps have left, so that each run's memory is its own."""

    def batch(self, rows: Sequence[int], micro_batch_size: int, by_tokens: bool = False) -> Any: ...

    def loss(self, batch: Any) -> torch.Tensor | float: ...

    def size_of(self, rows: Sequence[int]) -> int:
        """What the memory of a pass over these rows grows with."""

    def losses_by_row(
        self, rows: Sequence[int], micro_batch_size: int, trace: Trace | None = None
    ) -> list[float]:
        """``trace`` is told that a token belongs to its row's place in ``rows``."""

    def loss_with_every_input(self, rows: Sequence[int], micro_batch_size: int) -> float:
        """Through a pass in which each layer is given every token, and no padding."""

    def backward(self, batch: Any) -> torch.Tensor: ...

    def evaluate(self, batch_size: int, test: bool, dev: bool = True) -> Scores: ...


def build_problem(setup: Setup, device: str, model: "LoadedModel | None" = None) -> Problem:
    """A problem at its pristine weights, unless a loaded ``model`` is to be used again."""
    if setup.data is None:
        choose_matmul("tf32" if setup.suite.matmul == "tf32" else "float32", torch.device(device))
        return Quadratic(setup.task, device, getattr(torch, setup.suite.dtype))
    return FineTuning(setup, model or load_model(setup, device))


def check_start(setup: Setup, problem: Problem) -> None:
    """Refuse a task whose loss is not finite before any step, as all its runs would diverge."""
    if isinstance(problem, FineTuning):
        loss = problem.loss_of_a_few_rows()
        if not math.isfinite(loss):
            raise UsageError(
                f"The loss on {setup.task} is {loss} before any training. "
                f"{likely_cause(setup.suite.dtype)}"
            )


def likely_cause(dtype: str) -> str:
    """Of a loss that is not finite at step 0."""
    if dtype == "float16":
        return (
            "The dtype is the likely cause: this model's values may exceed the range of float16. "
            "Use --dtype bfloat16 or --dtype float32."
        )
    if dtype == "bfloat16":
        return "The dtype is a likely cause, unless the weights are damaged. Try --dtype float32."
    return f"With dtype {dtype}, the model's weights are likely damaged. Choose another --model."


def model_settings(setup: Setup, device: str) -> ModelSettings:
    classes = setup.data.scoring.classes if setup.data else ()
    return ModelSettings.from_keys(
        dict(setup.suite.with_matmul(False)), device=device, classes=classes
    )


def load_model(setup: Setup, device: str) -> "LoadedModel":
    from zobench.models.loading import load

    assert setup.model is not None
    require_unchanged(setup)
    if device == "cpu":
        keep_freed_memory()
    return load(setup.model, model_settings(setup, device), setup.seed)


def require_unchanged(setup: Setup) -> None:
    """A grid can take a week, and a run's identity names the weights as they were at its start."""
    assert setup.model is not None and setup.data is not None
    now = locate(str(setup.model.home), setup.data.scoring.kind)
    if now.fingerprint != setup.model.fingerprint:
        raise ZobenchError(f"The files of {setup.model.name} have changed since the grid began.")


class FineTuning:
    def __init__(self, setup: Setup, model: "LoadedModel") -> None:
        assert setup.data is not None
        self._scorer = model.scorer(setup.data.scoring, check_rows=setup.data.check_rows)
        self._train, self._dev, self._test = (
            self._scorer.encode(split)
            for split in (setup.data.train, setup.data.dev, setup.data.test)
        )
        self._by_loss = setup.objective == "loss"
        self.graphs = None
        if setup.suite.compile:
            from zobench.training.graphs import StepGraphs  # slow: it imports torch's compiler

            self.graphs = StepGraphs(setup, self._scorer, self._train, model.settings)
        self.begin_run()
        self.parameters = model.trainable()
        self.train_size = len(self._train)
        from zobench.models.quantised import held_bytes

        self.model_bytes = held_bytes(model.module)
        self.shortcuts = self._scorer.forward.shortcuts.names()
        self.dropped_shortcuts = tuple(self._scorer.forward.dropped)
        self.dropped_on_rows = tuple(
            name for name in self.dropped_shortcuts if name not in model.forward.dropped
        )

    @property
    def generated_tokens(self) -> int:
        return self._stepping.generated_tokens

    def begin_run(self) -> None:
        # Evaluation stays eager, since few of its batches are alike.
        from zobench.models.fast.recorded import RecordedForward  # slow: it imports transformers

        self._stepping, forward = self._scorer, self._scorer.forward
        if forward.shortcuts.graphs and not self.graphs:
            self._stepping = self._scorer.through(RecordedForward(forward, Graphs(forward.device)))

    def through(self, forward: Any) -> "FineTuning":
        """The same problem, with another forward pass."""
        other = copy.copy(self)
        other._scorer, other.graphs = self._scorer.through(forward), None
        other.begin_run()
        return other

    def without(self, shortcut: str) -> "FineTuning":
        return self.through(self._scorer.forward.without(shortcut))

    def predictions(self, batch_size: int) -> list[dict[str, Any]]:
        """For each test row, what the model saw, what it said and what that is worth."""
        scorer, records = self._scorer, []
        for row, said in zip(self._test, scorer.predict(self._test, batch_size), strict=True):
            example = row.example
            record: dict[str, Any] = {
                "input": "".join("{mask}" if p.is_mask else p.text for p in example.pieces)
            }
            if names := [candidate.strip() for candidate in example.candidates]:
                record["prediction"] = names[int(said)] if said != -1 else None
                record["gold"] = [names[index] for index in example.correct]
            elif scorer.scoring.generates:
                record["prediction"] = said
                record["gold"] = json.loads(example.row) if example.row else example.answers
            records.append(record | {"score": scorer.score_of(row, said)})
        return records

    def loss_of_a_few_rows(self) -> float:
        """The first training rows, and the longest of dev, which are the likeliest to overflow."""
        longest = sorted(self._dev, key=lambda row: len(row.tokens))[-2:]
        return self._scorer.evaluate(self._train[:14] + longest, batch_size=2, score=False).loss

    def batch(self, rows: Sequence[int], micro_batch_size: int, by_tokens: bool = False) -> Any:
        chosen = [self._train[row] for row in rows]
        if self.graphs:  # cut by tokens, nearly every micro-batch would need a shape of its own
            return self.graphs.scorer(micro_batch_size).collate(chosen, micro_batch_size)
        return self._stepping.collate(chosen, micro_batch_size, by_tokens)

    def loss(self, batch: Any) -> torch.Tensor | float:
        return self._stepping.loss(batch) if self._by_loss else self._stepping.error(batch)

    def losses_by_row(
        self, rows: Sequence[int], micro_batch_size: int, trace: Trace | None = None
    ) -> list[float]:
        chosen, size, scorer = [self._train[row] for row in rows], micro_batch_size, self._stepping
        if trace:
            chosen = [row.numbered(number) for number, row in enumerate(chosen)]
            scorer = scorer.through(scorer.forward.traced(trace))
        each = scorer.losses if self._by_loss else scorer.errors
        losses = [x for at in range(0, len(chosen), size) for x in each(chosen[at : at + size])]
        self._stepping.generated_tokens = scorer.generated_tokens
        return losses

    def loss_with_every_input(self, rows: Sequence[int], micro_batch_size: int) -> float:
        scorer = self._whole_scorer
        batch = scorer.collate([self._train[row] for row in rows], micro_batch_size)
        return float(scorer.loss(batch) if self._by_loss else scorer.error(batch))

    def size_of(self, rows: Sequence[int]) -> int:
        return sum(len(self._train[row].tokens) for row in rows)

    @cached_property
    def _whole_scorer(self) -> Any:
        return self._scorer.through(self._scorer.forward.without("last_layer", "padding"))

    def backward(self, batch: Any) -> torch.Tensor:
        return self._scorer.backward(batch)

    def evaluate(self, batch_size: int, test: bool, dev: bool = True) -> Scores:
        seen = self._scorer.evaluate(self._dev, batch_size, loss=dev, score=dev)
        held_out = self._scorer.evaluate(self._test, batch_size, loss=test, score=test)
        return Scores(seen.loss, seen.score, held_out.score, held_out.loss)


class Quadratic:
    """One example without noise, so that every batch is the whole objective."""

    train_size = 1
    generated_tokens = 0
    shortcuts: tuple[str, ...] = ()
    dropped_shortcuts: tuple[str, ...] = ()
    dropped_on_rows: tuple[str, ...] = ()

    def __init__(self, task: str, device: str, dtype: torch.dtype) -> None:
        self._x = torch.nn.Parameter(torch.from_numpy(quadratic.start()).to(device, dtype))
        self._coefficients = torch.from_numpy(quadratic.coefficients(task)).to(device)
        # At this size torch's overhead would be most of a step.
        fast = device == "cpu" and dtype == torch.float64
        self._array = self._coefficients.numpy() if fast else None
        self.parameters = {"x": self._x}
        self.model_bytes = self._x.nbytes

    def begin_run(self) -> None:
        pass

    def batch(self, rows: Sequence[int], micro_batch_size: int, by_tokens: bool = False) -> Any:
        return rows

    def loss(self, batch: Any) -> torch.Tensor | float:
        if self._array is None:
            return self._value()
        x = self._x.detach().numpy()  # each time, since a method may rebind `.data`
        return np.vdot(self._array * x, x)

    def losses_by_row(
        self, rows: Sequence[int], micro_batch_size: int, trace: Trace | None = None
    ) -> list[float]:
        return [float(self.loss(rows))] * len(rows)

    def size_of(self, rows: Sequence[int]) -> int:
        return 1

    def loss_with_every_input(self, rows: Sequence[int], micro_batch_size: int) -> float:
        return float(self.loss(rows))

    @torch.enable_grad()
    def backward(self, batch: Any) -> torch.Tensor:
        value = self._value()
        value.backward()
        return value.detach()

    @torch.no_grad()
    def evaluate(self, batch_size: int, test: bool, dev: bool = True) -> Scores:
        return Scores(float(self._value()))

    def _value(self) -> torch.Tensor:
        return self._coefficients @ self._x.double().square()

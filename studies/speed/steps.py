"""Step times against the textbook versions."""

import functools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import zobench
from baselines.stock_forward import causal_loss, masked_loss
from baselines.textbook import TEXTBOOK
from studies.speed.timing import EIGHT, Row, Sources, best_times
from zobench import registry
from zobench.training.loop import TrainingLoop
from zobench.training.problem import FineTuning, build_problem, load_model
from zobench.training.trainer import Trainer


def layers(millions: int) -> list[torch.Tensor]:
    """Matrices and biases of RoBERTa-large's feed-forward shape, 4.2 million weights a layer."""
    shapes = [(4096, 1024), (4096,)] * (millions // 4)
    return [torch.full(shape, 0.02, requires_grad=True) for shape in shapes]


def optimizers(sources: Sources) -> Iterator[Row]:
    params = layers(64)
    for name in EIGHT:
        ours = zobench.create(name, params)
        settings = {
            key: ours.defaults[key] for key in ("lr", "rank", "interval") if key in ours.defaults
        }
        theirs = TEXTBOOK[name](params, **settings)
        # Two steps, because MeZO-SVRG's alternate between two kinds.
        count = 2 if name == "mezo-svrg" else 1
        work = {"textbook": theirs, "ours": ours}
        times = best_times(
            {k: functools.partial(_empty_steps, o, count) for k, o in work.items()}, 4
        )
        yield f"Optimizer alone, {name}", *_ratio(times["textbook"] / count, times["ours"] / count)


def whole_steps(sources: Sources, shape: str) -> Iterator[Row]:
    setup = sources.setup(shape)
    assert setup.data is not None
    model = load_model(setup, "cpu")
    problem = build_problem(setup, "cpu", model)
    trainer = Trainer(setup, problem, registry.find("mezo"), {}, "cpu")
    textbook = TEXTBOOK["mezo"](list(problem.parameters.values()), lr=1e-6)
    stock_loss = masked_loss if setup.suite.kind == "masked" else causal_loss

    totals = {"textbook": 0.0, "ours": 0.0}
    batches, rounds = (2, 1) if shape == "roberta-large" else (4, 2)
    for step in range(batches):
        examples = [setup.data.train[row] for row in trainer.order.minibatch(step)]
        closure = stock_loss(model.module, model.tokenizer, examples, setup.data.scoring)
        work = {
            "textbook": functools.partial(textbook.step, closure),
            "ours": functools.partial(_step_on, trainer, step),
        }
        for name, seconds in best_times(work, rounds).items():
            totals[name] += seconds / batches
    label = f"Whole step, {shape} shape, batch {setup.suite.batch_size}"
    yield label, *_ratio(totals["textbook"], totals["ours"])


def cone_cost(sources: Sources) -> Iterator[Row]:
    """A difference of a few percent needs more rounds than the textbook step has time for."""
    for shape, rounds in (("opt-125m", 12), ("roberta-large", 3)):
        setup = sources.setup(shape)
        problem = build_problem(setup, "cpu")
        work = {}
        for name in ("mezo", "conmezo"):
            trainer = Trainer(setup, problem, registry.find(name), {}, "cpu")
            trainer.optimizer.step(lambda: 1.0)  # allocates the momentum
            work[name] = functools.partial(_step_on, trainer, 0)
        mezo, conmezo = best_times(work, rounds).values()
        detail = f"{conmezo:.3g} s and {mezo:.3g} s"
        yield f"ConMeZO's step over our MeZO's, {shape} shape", f"{conmezo / mezo:.2f}", detail


def loop_overhead(sources: Sources) -> Iterator[Row]:
    """A run with its forward passes and kernels taken out, against a real run."""

    def seconds_per_step(steps: int) -> float:
        times, train = [], TrainingLoop._train

        def timed(loop: TrainingLoop) -> None:
            times.append(best_times({"loop": lambda: train(loop)}, 1)["loop"])

        keys = {"tasks": "toy-topic", "methods": "mezo", "evaluations": 1, "executor": "inline"}
        with mock.patch.object(TrainingLoop, "_train", timed), tempfile.TemporaryDirectory() as out:
            zobench.run("quick", out=Path(out), budget="steps", limit=steps, **keys)
        return min(times) / steps

    whole = seconds_per_step(100)
    with (
        mock.patch.object(
            zobench.MeZO, "step", lambda self, closure, anchor: closure() + closure()
        ),
        mock.patch.object(FineTuning, "batch", lambda *_: None),
        mock.patch.object(FineTuning, "loss", lambda *_: 1.0),
    ):
        loop = seconds_per_step(3000)
    yield (
        "Loop overhead, pocket model",
        f"{loop / whole:.1%}",
        f"{loop * 1e3:.2g} of {whole * 1e3:.3g} ms",
    )


def start_up(sources: Sources) -> Iterator[Row]:
    for word in ("--help", "list"):
        command = [sys.executable, "-m", "zobench", word]
        run = functools.partial(subprocess.run, command, check=True, capture_output=True)
        yield f"`zobench {word}`", f"{best_times({word: run}, 3)[word]:.2f} s", ""


def _empty_steps(optimizer: Any, count: int) -> None:
    for _ in range(count):
        optimizer.step(lambda: 1.0)


def _step_on(trainer: Trainer, step: int) -> None:
    trainer.costs.steps = step
    trainer.step()


def _ratio(textbook: float, ours: float) -> tuple[str, str]:
    return f"{textbook / ours:.1f}×", f"{textbook:.3g} s to {ours:.3g} s"

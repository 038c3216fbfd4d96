"""Memory, growth with size, and what half precision does to an update."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import torch

import zobench
from studies.speed.steps import layers
from studies.speed.timing import EIGHT, Row, Sources, best_times
from zobench import registry
from zobench.estimators.base import memory_bytes
from zobench.results.store import load_runs
from zobench.training.device.memory import PeakMemory
from zobench.training.problem import build_problem, load_model
from zobench.training.trainer import Trainer

MIB = 2**20


def peak_of(work: Callable[[], Any]) -> int:
    meter = PeakMemory("cpu")
    with meter.watching():
        work()
    return meter.read()


def memory(sources: Sources) -> Iterator[Row]:
    setup = sources.setup("opt-125m", anchor_size=16, train_size=16)
    problem = build_problem(setup, "cpu")
    batch = problem.batch(range(16), 16)
    infer = torch.no_grad()(lambda: problem.loss(batch))
    infer()
    inference = peak_of(infer)
    for name in EIGHT:
        trainer = Trainer(setup, problem, registry.find(name), {}, "cpu")
        peak = peak_of(lambda trainer=trainer: [trainer.step(), trainer.step()])  # type: ignore[misc]
        state = memory_bytes(trainer.optimizer)
        detail = f"{peak / MIB:.0f} MiB against {inference / MIB:.0f} + {state / MIB:.0f}"
        share = (peak - inference - state) / problem.model_bytes
        yield f"Peak above inference and state, {name}", f"{share:.1%}", detail
        del trainer


def growth(sources: Sources) -> Iterator[Row]:
    def of_weights(millions: int) -> tuple[float, int]:
        step = functools.partial(zobench.ConMeZO(layers(millions)).step, lambda: 1.0)
        peak = peak_of(step)
        return best_times({"step": step}, 5)["step"], peak

    def of_data(rows: int) -> tuple[float, int]:
        sizes = {"train_size": rows, "dev_size": rows, "test_size": rows // 4}
        setup = sources.setup("opt-small", **sizes)

        def prepare_and_evaluate() -> None:
            build_problem(setup, "cpu", model).evaluate(64, test=True)

        model = load_model(setup, "cpu")
        peak = peak_of(prepare_and_evaluate)
        return best_times({"all": prepare_and_evaluate}, 2)["all"], peak

    for label, measure, size in (
        ("weights (ConMeZO alone)", of_weights, 32),
        ("data (tokenise, evaluate)", of_data, 300),
    ):
        measure(size)  # pays for compiling and first use
        (time, peak), (more_time, more_peak) = measure(size), measure(10 * size)
        detail = f"{time:.3g} to {more_time:.3g} s; {peak / MIB:.0f} to {more_peak / MIB:.0f} MiB"
        yield (
            f"Ten times the {label}",
            f"{more_time / time:.1f}× time, {more_peak / peak:.1f}× memory",
            detail,
        )


def full_size(sources: Sources) -> Iterator[Row]:
    keys = sources.keys(
        "opt-1.3b", methods="conmezo", seeds=0, dev_size=4, test_size=4, evaluations=1
    )
    with tempfile.TemporaryDirectory() as out:
        outcome = zobench.run("opt", out=out, limit=3, executor="inline", **keys)
        seconds = load_runs([out])[0].last("train_seconds") / 3
    (info,) = outcome.runs
    detail = f"{seconds:.3g} s a step, {info.peak_memory_bytes / 2**30:.1f} GiB at the peak"
    yield "opt-1.3b shape, 3 ConMeZO steps", info.status, detail


def rounding(sources: Sources) -> Iterator[Row]:
    """Weights of deviation 0.02, ε = 1e-3 and η·p = 1e-6, against the same step at η = 0."""

    def stepped(start: torch.Tensor, lr: float, mode: str) -> torch.Tensor:
        weights = start.clone().requires_grad_()
        zobench.MeZO([weights], lr=lr, rounding=mode).step(iter([1e-3, -1e-3]).__next__)
        return weights.detach().double()

    start = 0.02 * torch.randn(4_000_000, generator=torch.Generator().manual_seed(0))
    intended = stepped(torch.zeros_like(start).double(), 1e-6, "fused")
    for mode in ("released", "fused"):
        shares = []
        for dtype in (torch.float32, torch.float16, torch.bfloat16):
            moved = stepped(start.to(dtype), 1e-6, mode) - stepped(start.to(dtype), 0.0, mode)
            shares.append(f"{moved @ intended / (intended @ intended):.0%}")
        yield f"Update that survives, `{mode}`", ", ".join(shares), "float32, float16, bfloat16"

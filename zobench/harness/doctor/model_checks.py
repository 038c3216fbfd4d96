"""`doctor --full`: the checks that need a model, on a stand-in."""

import functools
import shutil
from dataclasses import dataclass, replace
from typing import Any

import torch
import transformers

from zobench import registry
from zobench.errors import ZobenchError
from zobench.executors.context import Context, Interrupted
from zobench.harness.costs.calibration import Calibration
from zobench.harness.costs.tf32 import tf32_error
from zobench.harness.doctor.speed import StepCost, step_cost
from zobench.harness.doctor.stand_ins import StandIn
from zobench.harness.export import export
from zobench.harness.inputs import Inputs, gather
from zobench.harness.plan import plan_runs, suite_settings
from zobench.models.agreement import tolerance
from zobench.models.fast.forward import FastPaths, Forward
from zobench.models.files.reading import auto_class
from zobench.models.internals import quiet_transformers
from zobench.models.loading import LoadedModel
from zobench.registry import Method
from zobench.suites.reading import ResolvedSuite, load_suite
from zobench.tensor_files import checksum, read_tree
from zobench.training import machine
from zobench.training.job import RunJob
from zobench.training.problem import FineTuning, Problem, build_problem, load_model
from zobench.training.spec import Setup
from zobench.training.state.folder import OutputFolder
from zobench.zo_trainer import ZOTrainer

_KEYS = {"train_size": 128, "dev_size": 8, "test_size": 16, "anchor_size": 128, "evaluations": 1}
_RUN = {"methods": "conmezo", "budget": "steps", "limit": 4}


@dataclass(frozen=True)
class Subject:
    """A stand-in on one task, with its suite's batch size, dtype and rounding."""

    stand_in: StandIn
    task: str
    device: str
    batch_size: int | None = None
    matmul: str = "float32"

    def inputs(self, **more: Any) -> tuple[ResolvedSuite, Inputs]:
        keys = {"model": str(self.stand_in.model), "data_dir": str(self.stand_in.data_dir)}
        keys |= {"tasks": self.task, "device": self.device, "matmul": self.matmul}
        if self.batch_size:
            more = {"batch_size": self.batch_size, "anchor_size": 2 * self.batch_size} | more
        resolved = load_suite(self.stand_in.suite, _KEYS | _RUN | keys | more)
        return resolved, gather(resolved.suite, [0])


@functools.lru_cache(maxsize=1)
def loaded(subject: Subject) -> tuple[Setup, LoadedModel, Problem]:
    """Kept for the next check, which runs on the same worker unless this one fails."""
    loaded.cache_clear()
    machine.release_memory()
    setup = subject.inputs()[1].setups[0]
    model = load_model(setup, subject.device)
    return setup, model, build_problem(setup, subject.device, model)


def _stock(subject: Subject, padded: bool) -> Problem:
    """Through the stock model: one row at a time, or one padded batch with all logits."""
    _, model, problem = loaded(subject)
    assert isinstance(problem, FineTuning)
    shortcuts = FastPaths(batching=padded, padding=padded)
    return problem.through(
        Forward(model.module, model.settings.kind, shortcuts, regardless_of_cost=True)
    )


class TextbookMeZO(torch.optim.Optimizer):
    """As released trainers run it, with noise drawn tensor by tensor."""

    def __init__(self, params: Any, lr: float = 1e-6, eps: float = 1e-3) -> None:
        super().__init__(params, {"lr": lr, "eps": eps})

    def step(self, closure: Any) -> None:  # type: ignore[override]
        (group,), seed = self.param_groups, int(torch.randint(2**31, ()))

        def shift(size: float) -> None:
            torch.manual_seed(seed)
            for weight in group["params"]:
                weight.add_(torch.randn_like(weight), alpha=size)

        shift(eps := group["eps"])
        ahead = float(closure())
        shift(-2 * eps)
        slope = (ahead - float(closure())) / (2 * eps)
        shift(eps)
        shift(-group["lr"] * slope)


def stand_in_cost(subject: Subject, method: Method | None) -> StepCost:
    """Without a method, that of textbook MeZO around the padded stock model."""
    setup, _, problem = loaded(subject)
    if method is None:
        method = replace(registry.of_class(TextbookMeZO), name="textbook MeZO")
        problem = _stock(subject, padded=True)
    suite, shape, is_full_size = setup.suite, subject.stand_in.shape, subject.device != "cpu"
    title = f"Random {shape}, {suite.dtype}, {suite.batch_size} generated rows a batch"
    like = load_suite(subject.stand_in.suite).suite.model if is_full_size else ""
    return step_cost(title, like, setup, problem, method, subject.device)


@torch.no_grad()
def losses_agree(subject: Subject, compile: bool) -> str:
    setup, model, problem = loaded(subject)
    if compile:
        problem = build_problem(subject.inputs(compile=True)[1].setups[0], subject.device, model)
    if problem.dropped_shortcuts:
        raise ZobenchError(f"The model lost the shortcuts {', '.join(problem.dropped_shortcuts)}.")
    rows = list(range(setup.suite.batch_size))
    sides = [(each, each.batch(rows, len(rows))) for each in (problem, _stock(subject, False))]
    # Twice, at other weights: a graph must not have the first ones built in.
    embeddings, pairs = model.module.get_input_embeddings().weight, []
    for _ in range(2):
        pairs.append([float(each.loss(batch)) for each, batch in sides])
        embeddings.neg_()
    for found, expected in pairs:
        if not abs(found - expected) <= tolerance(model.module.dtype) * max(expected, 1) / 4:
            raise ZobenchError(f"The loss is {found:.6g}, and the stock model's is {expected:.6g}.")
    how = ", as a CUDA graph" if compile and subject.device != "cpu" else ""
    return f"{pairs[0][0]:.5f}{how}; the stock model has {pairs[0][1]:.5f}"


def tf32_slopes(subject: Subject) -> str:
    errors = {eps: tf32_error(loaded(subject)[2], eps).share for eps in (1e-3, 1e-4)}
    return "it changes slopes by " + ", ".join(
        f"{e:.1%} at eps={eps:g}" for eps, e in errors.items()
    )


def resumes_and_exports(subject: Subject) -> str:
    loaded.cache_clear()
    resolved, inputs = subject.inputs()
    here = Calibration(subject.device, machine.describe_hardware(subject.device), {})
    settings = suite_settings(resolved.suite, inputs.methods)
    (spec,) = plan_runs(resolved, inputs, settings, [0], here, "run")
    home = subject.stand_in.home / "runs"
    shutil.rmtree(home, ignore_errors=True)
    whole, stopped = OutputFolder(home / "whole"), OutputFolder(home / "stopped")

    def finish(folder: OutputFolder) -> tuple[str, list[float]]:
        info = RunJob(spec, folder)(Context())
        if info is None or info.status != "done":
            raise ZobenchError(f"The run did not end well: {info and info.error}")
        replay = read_tree(folder.replay(info.run_id))
        return replay["weights_checksum"], replay["losses"].tolist()

    answers = iter([False, False])
    try:
        RunJob(spec, stopped)(Context(should_stop=lambda: next(answers, True)))
    except Interrupted:
        steps = read_tree(stopped.progress(spec.info.run_id))["ledger"]["steps"]
    else:
        raise ZobenchError("The run did not stop when it was asked to.")
    if finish(stopped) != finish(whole):
        raise ZobenchError("A run that was stopped and resumed ends on other bits.")
    export(stopped.root, home / "model", device=subject.device)  # it checks what it writes
    shutil.rmtree(home)
    return f"stopped at step {steps}, it ends on the same bits; its export loads and matches"


def trainer_agrees(subject: Subject) -> str:
    """`ZOTrainer` against a plain loop over the same optimizer."""
    loaded.cache_clear()
    suite, ids = subject.inputs()[0].suite, torch.arange(10, 26)
    row = {"input_ids": ids, "labels": ids}

    def fresh() -> Any:
        kind, dtype = auto_class(suite.kind), getattr(torch, suite.dtype)
        return kind.from_pretrained(subject.stand_in.model, dtype=dtype).to(subject.device).eval()

    with quiet_transformers():
        model, batch = fresh(), {name: ids[None].to(subject.device) for name in row}
        start = checksum(model.parameters())
        optimizer = registry.create("mezo", model.parameters(), lr=1e-5, seed=42)
        expected = [optimizer.step(lambda: model(**batch).loss) for _ in range(3)]
        options = {"max_steps": 3, "learning_rate": 1e-5, "lr_scheduler_type": "constant"}
        options |= {"logging_steps": 1, "save_strategy": "no", "report_to": [], "seed": 42}
        options |= {"use_cpu": subject.device == "cpu", "disable_tqdm": True}
        arguments = transformers.TrainingArguments(subject.stand_in.home / "trainer", **options)
        trainer = ZOTrainer(model=fresh(), args=arguments, train_dataset=[row], method="mezo")
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()
    found = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    is_near = torch.allclose(torch.tensor(found), torch.tensor(expected), rtol=2e-3)
    if not is_near or checksum(trainer.model.parameters()) == start:
        raise ZobenchError(f"Its losses are {found}, and those of a plain loop {expected}.")
    return f"three steps, as in a plain loop, to a loss of {found[-1]:.3f}"

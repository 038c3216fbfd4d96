"""The plan that a command prints before it starts."""

from zobench.executors.base import Executor
from zobench.harness.calibration import Calibration
from zobench.harness.estimate import duration
from zobench.harness.experiment import Experiment
from zobench.training.run_spec import RunSpec


def grid_facts(
    specs: list[RunSpec],
    estimates: dict[str, float | None],
    calibration: Calibration,
    executor: Executor,
) -> dict[str, str]:
    budget = specs[0].info.budget
    limits = {spec.info.task: spec.info.limit for spec in specs}
    shown = {t: duration(n) if budget == "wallclock" else f"{n:,.0f}" for t, n in limits.items()}
    limit = (
        ", ".join(f"{t} {n}" for t, n in shown.items())
        if len(set(shown.values())) > 1
        else shown[specs[0].info.task]
    )
    total = sum(seconds or 0 for seconds in estimates.values())
    time_text = f"about {duration(total / (executor.workers or 1))}" + (
        "" if executor.workers else " of one worker"
    )
    return {
        "budget": f"{budget}, {limit} a run",
        "runs": f"{len(specs)}, of which {len(specs) - len(estimates)} already done",
        "device": f"{calibration.device} ({calibration.hardware}), {executor.description}",
        "estimated time": "unknown" if None in estimates.values() else time_text,
    }


def plan_text(experiment: Experiment, facts: dict[str, str]) -> str:
    suite, inputs = experiment.resolved.suite, experiment.inputs
    model = inputs.setups[0].model
    lines = {
        "suite": suite.name + (f" on {model.name} ({suite.dtype})" if model else ""),
        "tasks": ", ".join(suite.tasks),
        "methods": ", ".join(method.name for method in inputs.methods),
        "seeds": ", ".join(dict.fromkeys(str(setup.seed) for setup in inputs.setups)),
        **facts,
        "output": str(experiment.out),
    }
    return "\n".join(["Plan", *(f"  {name + ':':<16}{text}" for name, text in lines.items())])

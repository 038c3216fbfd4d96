"""The plan that a command prints before it starts."""

import logging
import math
import shutil
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from zobench.budgets import BUDGETS, duration
from zobench.executors.base import Executor
from zobench.files import nearest_existing
from zobench.harness.costs.calibration import Calibration
from zobench.harness.costs.estimate import (
    checkpoint_bytes,
    estimate_bytes,
    estimate_steps,
    kept_bytes,
    size,
    why_too_large,
)
from zobench.harness.experiment import Experiment
from zobench.results import trials, wording
from zobench.results.run import in_words
from zobench.training.spec import RunSpec

log = logging.getLogger(__name__)

_INDENT = 18


def grid_facts(
    specs: list[RunSpec],
    estimates: dict[str, float | None],
    calibration: Calibration,
    executor: Executor,
    out: Path,
) -> dict[str, str]:
    """``estimates`` has the seconds of each run that is still to do, by its id."""
    _warn_of_slow_workers(specs[0], calibration)
    pending = [spec for spec in specs if spec.info.run_id in estimates]
    budget = specs[0].info.budget
    limits = {spec.info.task: spec.info.limit for spec in specs}
    shown = {t: BUDGETS[budget].spell(n) for t, n in limits.items()}
    limit = (
        ", ".join(f"{t} {n}" for t, n in shown.items())
        if len(set(shown.values())) > 1
        else shown[specs[0].info.task]
    )
    seconds = [each or 0 for each in estimates.values()]
    time_text = f"about {duration(max([sum(seconds) / (executor.workers or 1), *seconds]))}" + (
        "" if executor.workers else " of one worker"
    )
    if specs[0].setup.suite.compile:
        time_text += ", and the time to compile"
    lengthened = sum(spec.lengthens is not None for spec in pending)
    facts = {
        "budget": f"{budget}, {limit} a run"
        + (", on the priced clock" if specs[0].info.price else ""),
        "runs": f"{len(specs)}, of which {len(specs) - len(estimates)} already done"
        + (f"; {lengthened} will go on from a shorter run" if lengthened else ""),
        "device": f"{calibration.device} ({calibration.hardware}), {executor.description}",
        "in float32": ", ".join(dict.fromkeys(s.info.task for s in specs if s.setup.widens)),
        "in TF32": ", ".join(sorted(calibration.tf32)),
        "slowed by": _by_task(calibration.slowdowns),
        "estimated time": "unknown" if None in estimates.values() else time_text,
    }
    fitting = [spec for spec in pending if not why_too_large(spec, calibration)]
    if fitting and None not in estimates.values():
        by_method: Counter[str] = Counter()
        for spec in fitting:
            by_method.update({spec.method.name: estimates[spec.info.run_id]})
        facts["by method"] = _method_table(fitting, by_method, calibration)
        facts["advice"] = _advice(fitting, by_method)
        facts["disk"] = _disk(fitting, calibration, executor, out)
    reasons = Counter(filter(None, (why_too_large(spec, calibration) for spec in pending)))
    facts["cannot fit"] = "\n".join(
        f"{reason} Its {count} run(s) will not be attempted." for reason, count in reasons.items()
    )
    return {name: text for name, text in facts.items() if text}


def _warn_of_slow_workers(spec: RunSpec, calibration: Calibration) -> None:
    suite = spec.setup.suite
    if suite.wants_gpu and suite.device == "auto" and calibration.device == "cpu":
        log.warning(
            "The suite %s is meant for a GPU, and the workers have none, so it will run on the "
            "CPU. Give --device cpu if you intend that, or try --suite laptop.",
            suite.name,
        )
    for warning in calibration.warnings:
        log.warning("%s", warning)


def _by_task(names: Mapping[str, list[str]]) -> str:
    """Slowdowns: one line if all tasks agree, and else one for each set of tasks that do."""
    tasks: dict[str, list[str]] = {}
    for task, own in names.items():
        tasks.setdefault(in_words(own), []).append(task)
    if len(tasks) == 1:
        return next(iter(tasks))
    return "\n".join(f"{', '.join(same)}: {text or 'none'}" for text, same in tasks.items())


def _method_table(specs: list[RunSpec], seconds: Counter[str], calibration: Calibration) -> str:
    width, total, lines = max(map(len, seconds)), seconds.total() or 1, []
    for name, spent in seconds.items():
        own = [spec for spec in specs if spec.method.name == name]
        peak = max(estimate_bytes(spec, calibration) or 0 for spec in own)
        tight = ", so batches will be split" if peak > calibration.memory_capacity else ""
        if name not in calibration.methods and own[0].info.limit:
            tight += ", not counting the optimizer itself"
        share = f"{duration(spent):>9} {spent / total:>4.0%} of the time"
        lines.append(f"{name:<{width}} {share}, {size(peak):>8} of memory{tight}")
    return "\n".join(lines)


def _advice(specs: list[RunSpec], seconds: Counter[str]) -> str:
    ((name, most),) = seconds.most_common(1)
    others = [other for other in seconds if other != name]
    # Of two methods, one always takes more than half.
    if not others or most <= seconds.total() * (0.5 if len(others) > 1 else 0.75):
        return ""
    spec = next(spec for spec in specs if spec.method.name == name)
    options = [] if spec.info.is_timed else ["--budget wallclock gives every method the same time"]
    if spec.method.load().uses_anchor():
        smaller = 4 * spec.setup.suite.batch_size
        options.append(f"--set anchor_size={smaller} makes its large batch smaller")
    options.append(f"--methods {','.join(others)} leaves it out")
    opening = f"{name} takes {most / seconds.total():.0%} of the time. Instead:"
    return "\n".join([opening, *options])


def _disk(specs: list[RunSpec], calibration: Calibration, executor: Executor, out: Path) -> str:
    kept = sum(kept_bytes(spec, calibration) for spec in specs)
    # A checkpoint is replaced only once the next is whole.
    largest = sorted(2 * checkpoint_bytes(spec, calibration) for spec in specs)
    passing = sum(largest[-(executor.workers or 1) :])
    text = f"{size(kept)} of results, and up to {size(passing)} of checkpoints"
    text += "" if executor.workers else " for each running job"
    free = shutil.disk_usage(nearest_existing(out)).free
    if free < kept + passing:
        log.warning("The disk may fill up, which stops the grid. Choose an --out with more room.")
    return f"{text}; {size(free)} is free"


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
    rows = [f"  {name}:".ljust(_INDENT) + text for name, text in lines.items()]
    return "\n".join(["Plan", *(row.replace("\n", "\n" + " " * _INDENT) for row in rows)])


def warnings_about(specs: Sequence[RunSpec], calibration: Calibration) -> dict[str, str]:
    """Lines for the plan, by their headings."""
    doubts: dict[str, tuple[Callable[[RunSpec], bool], str]] = {
        "other length": (
            lambda spec: trials.tuned_for_other_length(
                spec.info, estimate_steps(spec, calibration) or math.nan
            ),
            "tuned for runs over twice as long or short; tune again at this length",
        ),
        "other source": (
            lambda spec: trials.tuned_for_other_source(spec.info),
            "tuned for another version of its source code; tune again",
        ),
        "on an edge": (
            lambda spec: trials.on_an_edge(spec.info),
            "tuned to the edge of the search",
        ),
        "warm-up": (
            lambda spec: trials.mostly_warm_up(spec.info, estimate_steps(spec, calibration) or 0),
            "most of the run lies inside warmup_steps; set that to a tenth of the run",
        ),
    }
    return {
        heading: f"warning for {wording.some(methods, 8)}: {text}"
        for heading, (applies, text) in doubts.items()
        if (methods := [spec.info.method for spec in specs if applies(spec)])
    }

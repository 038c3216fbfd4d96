"""`zobench doctor --speed`: this machine's step times and memory, beside the paper's."""

import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from tabulate import tabulate

from zobench.budgets import duration
from zobench.errors import ZobenchError
from zobench.harness.api import run
from zobench.harness.doctor.diagnosis import Diagnosis
from zobench.harness.experiment import PathLike, merged_keys
from zobench.models.fast.graph_shapes import MOST_SHAPES
from zobench.results.analysis.published import read_published
from zobench.results.store import load_runs
from zobench.suites.keys import Suite
from zobench.suites.reading import load_suite

log = logging.getLogger(__name__)
_OPT_TASKS = ("sst2", "boolq", "squad", "drop")
TIMED_TASKS = {
    "roberta": ("sst2", "sst5", "snli", "mnli", "rte", "trec"),
    "opt": _OPT_TASKS,
    "opt-13b": _OPT_TASKS,
}
"""For each of the paper's suites, the tasks on which it timed that family of models."""
TIMED_METHODS = ("mezo", "conmezo")
_BRIEF = {"budget": "steps", "limit": 100, "evaluations": 1, "dev_size": 16, "test_size": 16}
_HEADERS = ["task", "method", "options", "status", "kernels"]
_HEADERS += ["s/step", "published", "peak MiB", "published"]


class Timing(NamedTuple):
    task: str
    method: str
    options: str
    status: str
    kernels: str
    seconds_per_step: float | None
    published_seconds: float | None
    peak_mib: int
    published_mib: float | None


@dataclass
class SpeedTable:
    """One suite's rows. As text it says what was measured, and what is published."""

    rows: list[Timing] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failed: list[Diagnosis] = field(default_factory=list)

    def __str__(self) -> str:
        rows = sorted(self.rows, key=lambda row: row[:2])
        table = tabulate(rows, _HEADERS, tablefmt="github", floatfmt=".5g", missingval="–")
        return "\n".join([table, "", *dict.fromkeys(self.notes)]) if rows else ""


def published_costs(model: str) -> dict[tuple[str, str, str], float]:
    """The paper's figures on an H100, by task, method and metric."""
    return {
        (figure.task, figure.method, figure.metric): figure.mean
        for figure in read_published(Path("paper")).figures
        if (figure.experiment, figure.model) == ("h100", model)
    }


def measure_speed(
    suite: PathLike,
    out: Path,
    *,
    on_gpu: bool,
    set: Mapping[str, Any] | None = None,
    executor: str = "local",
    executor_options: Mapping[str, Any] | None = None,
    **keys: Any,
) -> SpeedTable:
    """A short run for each row. ``compile`` and ``matmul`` take each value unless they are given.

    An option that fails is reported, and the others are still measured.
    """
    given, own = merged_keys(set, keys), load_suite(suite, {}).suite
    tasks = TIMED_TASKS.get(str(suite), own.tasks)
    keys = _BRIEF | {"tasks": tasks, "methods": TIMED_METHODS, "seeds": own.seeds[0]} | given
    table, published = SpeedTable(), published_costs(own.model)
    for options in _variants(load_suite(suite, keys).suite, given, on_gpu):
        check = f"speed of {own.name}, {_label(options)}"
        if options["compile"]:
            _announce_graphs(check, len(load_suite(suite, keys).suite.tasks))
        try:
            outcome = run(
                suite,
                out=out,
                set=keys | options,
                executor=executor,
                executor_options=executor_options,
            )
        except ZobenchError as error:
            table.failed.append(Diagnosis(check, "failed", str(error)))
            continue
        table.rows += _timings(out, [info.run_id for info in outcome.runs], options, published)
        errors = dict.fromkeys(info.error for info in outcome.failed)
        table.failed += [Diagnosis(check, "failed", error) for error in errors]
        table.notes += [f"Measured: {info.model} on {info.hardware}." for info in outcome.runs]
    if published:
        credit = read_published(Path("paper")).credit
        table.notes.append(f"Published: {credit}, on an H100, for {own.model}.")
    return table


def _announce_graphs(check: str, tasks: int) -> None:
    log.warning(
        "The %s first compiles up to %d graphs, off the clock. At an estimated minute each for a "
        "large model, that is %s. --set compile=false leaves it out.",
        *(check, graphs := tasks * MOST_SHAPES, duration(60 * graphs)),
    )


def _variants(suite: Suite, given: Mapping[str, Any], on_gpu: bool) -> Iterator[dict[str, Any]]:
    """TF32 changes only a GPU's float32 products."""
    compiles, matmuls = [suite.compile], [suite.matmul]
    if "compile" not in given and suite.has_model:
        compiles = [False, True]
    if "matmul" not in given and on_gpu and suite.dtype == "float32":
        matmuls = ["float32", "tf32"]
    for compiled, matmul in itertools.product(compiles, matmuls):
        yield {"compile": compiled, "matmul": matmul}


def _label(options: Mapping[str, Any]) -> str:
    names = ["compile"] * options["compile"] + ["tf32"] * (options["matmul"] == "tf32")
    return " + ".join(names) or "default"


def _timings(
    out: Path,
    run_ids: Sequence[str],
    options: Mapping[str, Any],
    published: Mapping[tuple[str, str, str], float],
) -> Iterator[Timing]:
    for stored in load_runs([out]):
        if (info := stored.info).run_id in run_ids:
            cell = info.task, info.method
            steps = stored.last("step") if info.status == "done" else 0
            yield Timing(
                *cell,
                _label(options),
                info.status,
                info.backend,
                stored.last("train_seconds") / steps if steps else None,
                published.get((*cell, "seconds_per_step")),
                info.peak_memory_bytes // 2**20,
                published.get((*cell, "peak_mib")),
            )

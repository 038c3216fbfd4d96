"""`zobench export`: choosing a run, whose weights `rebuild` then writes."""

import logging
from pathlib import Path
from typing import Any

from zobench import registry
from zobench.errors import UsageError
from zobench.files import PathLike
from zobench.registry import split_variant, variant_name
from zobench.results.analysis.selection import at_best_rates
from zobench.results.run import Run
from zobench.results.store import load_runs

log = logging.getLogger(__name__)


def export(
    folder: PathLike,
    out: PathLike,
    *,
    run: str | None = None,
    task: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    model: PathLike | None = None,
    device: str | None = None,
    adapter: bool = False,
) -> Path:
    """Write the best-on-dev weights of one run in ``folder`` to ``out``.

    ``run`` (the start of an id), ``task``, ``method`` and ``seed`` must leave exactly one run.
    Its saved weights are used if it has any; otherwise its steps are replayed from the base model
    and its stored losses. ``model``, and ``method`` as ``file.py:Class``, say where those are now.
    ``adapter`` writes a LoRA run as a peft folder, instead of a merged model.
    """
    target = Path(out)
    require_free(target)
    plugin = registry.find(method) if method and ".py" in method else None
    name = plugin.name if plugin else method and variant_name(*split_variant(method))
    chosen = _choose(Path(folder), run, task=task, method=name, seed=seed)
    if adapter and chosen.info.config["trainable"] != "lora":
        raise UsageError('--adapter is for a run with trainable = "lora". Leave it out.')
    from zobench.harness.rebuild import write_run_model  # slow: it imports torch

    write_run_model(Path(folder), chosen, target, plugin, model, device, adapter)
    start, end = chosen.zero_shot("dev_loss"), chosen.selected("dev_loss")
    if end > start and not chosen.selected("dev_score") > chosen.zero_shot("dev_score"):
        log.warning(
            "This model is worse than the one that the run started from: its dev loss rose from "
            "%.4g to %.4g. Use that one, or train at a lower rate.",
            *(start, end),
        )
    return target


def require_free(target: Path) -> None:
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        raise UsageError(f"{target} already exists. Choose a new or empty folder for --out.")


def _choose(folder: Path, prefix: str | None, **wanted: Any) -> Run:
    runs = [run for run in at_best_rates(load_runs([folder])) if run.curve["selected"].any()]
    runs = [run for run in runs if run.info.status != "failed"]
    # A study's other runs are exported by their ids alone.
    runs = [run for run in runs if prefix or run.info.role not in ("neighbour", "scout")]
    matching = [
        run
        for run in runs
        if run.info.run_id.startswith(prefix or "")
        and all(value in (None, getattr(run.info, name)) for name, value in wanted.items())
    ]
    if len(matching) != 1:
        listed = matching or runs
        lines = [
            f"\n  --run {i.run_id}  (--task {i.task} --method {i.method} --seed {i.seed})"
            for i in (run.info for run in listed[:10])
        ]
        more = f"\n  and {len(listed) - 10} more" if len(listed) > 10 else ""
        raise UsageError(
            f"{len(matching) or 'No'} finished runs match. Choose one:{''.join(lines)}{more}"
        )
    if matching[0].is_objective:
        raise UsageError("The quadratic has no model to export.")
    return matching[0]

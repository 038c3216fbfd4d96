"""`zobench fetch`: downloading what a suite needs, for nodes without a network."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zobench.harness.experiment import PathLike, resolve
from zobench.models.locate import locate
from zobench.tasks.source import load_source
from zobench.tasks.spec import resolve_task

log = logging.getLogger(__name__)


def fetch(
    suite: PathLike = "quick", *, set: Mapping[str, Any] | None = None, **keys: Any
) -> dict[str, str]:
    """Download and check a suite's data and model, and train nothing.

    The arguments are those of `run`. Returns a line about each task, and one about the model.
    """
    chosen = resolve(suite, set, keys).suite
    if not chosen.has_model:
        return {chosen.name: "needs no model and no data"}
    found = {}
    for spec in [resolve_task(chosen.kind, name, chosen.task, Path()) for name in chosen.tasks]:
        source = load_source(spec, Path(chosen.data_dir) if chosen.data_dir else None)
        for warning in source.warnings:
            log.warning("%s", warning)
        splits = source.splits or next(iter(source.k_shot.values()))
        found[spec.name] = (
            f"{len(splits.train):,} training and {len(splits.held_out):,} held-out rows"
        )
    model = locate(chosen.model, chosen.kind)
    return found | {model.name: f"{model.weight_count:,} weights in {model.folder}"}

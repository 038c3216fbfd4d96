"""What a folder already holds of a run: an earlier release's start of it, or a shorter one."""

import itertools
import logging
from collections.abc import Iterable
from dataclasses import replace

from zobench.migrations import FIRST, Conditions
from zobench.registry import Method
from zobench.results.identity import path_id, run_id
from zobench.results.schema import RunInfo
from zobench.results.store import run_path
from zobench.training.batches import sizes_anchor_by_tokens
from zobench.training.problem import model_settings
from zobench.training.spec import RunSpec, Setup
from zobench.training.state.folder import OutputFolder

log = logging.getLogger(__name__)


def algorithm_version_of(method: Method, setup: Setup, device: str = "cpu") -> int:
    suite, kind = setup.suite, method.load()
    if kind.uses_anchor() and sizes_anchor_by_tokens(suite, device):
        return 2

    def trains_thin_matrix() -> bool:
        if setup.model is None:
            return False
        from zobench.models.corrections import may_train_thin_matrix

        return may_train_thin_matrix(setup.model, model_settings(setup, "cpu"))

    is_half = suite.dtype in ("float16", "bfloat16")
    return kind.algorithm_version_under(
        Conditions(is_half, suite.rounding, trains_thin_matrix, device != "cpu")
    )


def continuing_earlier(spec: RunSpec, folder: OutputFolder) -> RunSpec:
    """A run that an earlier release began ends as it began. One that it finished is not reused."""
    info = spec.info
    if folder.can_resume(info.run_id) or run_path(folder.root, info.run_id).exists():
        return spec
    versions = range(max(info.arithmetic, 2), FIRST - 1, -1)
    sources = dict.fromkeys([info.method_fingerprint, *spec.method.earlier_fingerprints])
    # Format 2 still called settings tuned after a change to which weights are trained.
    labels = [info.settings, "tuned"] if info.settings == "defaults" else [info.settings]
    # Before format 4, the default rounding was one of these.
    roundings = ["auto", "fused", "released"] if info.protocol.get("rounding") == "auto" else [None]
    for version, source, label, rounding in itertools.product(versions, sources, labels, roundings):
        earlier, setup = replace(info, arithmetic=version, method_fingerprint=source), spec.setup
        if rounding not in (None, "auto"):
            setup = replace(
                setup, suite=setup.suite.with_keys({"rounding": rounding}), widens=False
            )
            earlier.protocol, earlier.config = (
                keys | {"rounding": rounding} for keys in (info.protocol, info.config)
            )
            earlier.task_fingerprint = setup.task_fingerprint
        earlier.run_id = run_id(replace(earlier, settings=label))  # type: ignore[arg-type]
        if folder.can_resume(earlier.run_id):
            log.warning(
                "%s was begun under version %d of its algorithm by an earlier release, and ends "
                "as it began. Repeat the command afterwards for a run as this release makes it.",
                *(spec.label, version),
            )
            return replace(spec, setup=setup, info=earlier)
    return spec


class ShorterRuns:
    def __init__(self, folder: OutputFolder, finished: Iterable[RunInfo]) -> None:
        self._folder = folder
        self._by_path: dict[str, list[RunInfo]] = {}
        for info in finished:
            self.add(info)

    def add(self, info: RunInfo) -> None:
        if info.status == "done" and info.limit and info.replayable and not info.first_order:
            self._by_path.setdefault(path_id(info), []).append(info)

    def attach(self, spec: RunSpec) -> RunSpec:
        """``spec``, with the longest run that it can lengthen, unless it has begun by itself."""
        folder = self._folder
        shorter = [
            info
            for info in self._by_path.get(path_id(spec.info), [])
            if info.limit < spec.info.limit and folder.replay(info.run_id).exists()
        ]
        if not shorter or folder.can_resume(spec.info.run_id):
            return spec
        return replace(spec, lengthens=max(shorter, key=lambda info: info.limit))

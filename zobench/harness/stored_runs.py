"""What a folder already holds of a run: an earlier release's start of it, or a shorter one."""

import dataclasses
import logging
from collections.abc import Iterable

from zobench.errors import ZobenchError
from zobench.estimators.core.algorithm_version import FIRST, Conditions
from zobench.registry import Method
from zobench.results.run import Run
from zobench.results.schema import RunInfo
from zobench.results.store import load_runs, run_path
from zobench.suites.keys import keys_where
from zobench.training.batches import sizes_anchor_by_tokens
from zobench.training.problem import model_settings
from zobench.training.spec import RunSpec, Setup, run_id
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
    return kind.algorithm_version_under(Conditions(is_half, suite.rounding, trains_thin_matrix))


def continuing_earlier(specs: list[RunSpec], folder: OutputFolder) -> list[RunSpec]:
    """``specs``, each under the id by which ``folder`` already knows it."""
    plugins = {spec.method for spec in specs if spec.method.text_fingerprint}
    stored = stored_runs(folder) if plugins else []
    by_text = {m for m in plugins if _is_known_by_text(m, specs, stored, folder)}
    specs = [_under_text(spec) if spec.method in by_text else spec for spec in specs]
    return [_unfinished_version(spec, folder) for spec in specs]


def _unfinished_version(spec: RunSpec, folder: OutputFolder) -> RunSpec:
    """A run that was begun under an older version ends under it. A finished one is not reused."""
    if _is_begun(spec, folder):
        return spec
    for version in range(spec.info.arithmetic - 1, FIRST - 1, -1):
        earlier = _with(spec, arithmetic=version)
        if folder.can_resume(earlier.info.run_id):
            log.warning(
                "%s was begun under version %d of its algorithm, and goes on under it. Repeat "
                "the command afterwards for a run under version %d.",
                *(spec.label, version, spec.info.arithmetic),
            )
            return earlier
    # Format 2 still called settings tuned after a change to which weights are trained.
    labelled = _with(spec, settings="tuned")
    if spec.info.settings == "defaults" and folder.can_resume(labelled.info.run_id):
        info = dataclasses.replace(spec.info, run_id=labelled.info.run_id)
        return dataclasses.replace(spec, info=info)
    return spec


def _is_known_by_text(
    method: Method, specs: list[RunSpec], stored: list[Run], folder: OutputFolder
) -> bool:
    """Whether the folder names this plugin as the first release did, by its text with comments."""
    runs = [run for run in stored if run.info.method_fingerprint == method.text_fingerprint]
    # That release lost the updates of a plugin that rebinds `.data`, so these would now differ.
    if any(run.last("step") > 0 and len(set(run.curve["dev_loss"])) == 1 for run in runs):
        return False
    own = (_under_text(spec) for spec in specs if spec.method == method)
    return bool(runs) or any(_is_begun(_unfinished_version(s, folder), folder) for s in own)


def _under_text(spec: RunSpec) -> RunSpec:
    return _with(spec, method_fingerprint=spec.method.text_fingerprint)


def stored_runs(folder: OutputFolder) -> list[Run]:
    try:
        found = any(any(folder.root.glob(f"{part}/*.parquet")) for part in ("runs", "unfinished"))
        return load_runs([folder.root], unfinished=True) if found else []
    except ZobenchError:  # the grid deals with damaged files
        return []


def _is_begun(spec: RunSpec, folder: OutputFolder) -> bool:
    name = spec.info.run_id
    return folder.can_resume(name) or run_path(folder.root, name).exists()


def _with(spec: RunSpec, **changes: int | str) -> RunSpec:
    info = dataclasses.replace(spec.info, **changes)  # type: ignore[arg-type]
    info.run_id = run_id(info)
    return dataclasses.replace(spec, info=info)


class ShorterRuns:
    def __init__(self, folder: OutputFolder, finished: Iterable[RunInfo]) -> None:
        self._folder = folder
        self._by_path: dict[str, list[RunInfo]] = {}
        for info in finished:
            self.add(info)

    def add(self, info: RunInfo) -> None:
        if info.status == "done" and info.limit and info.replayable and not info.first_order:
            self._by_path.setdefault(_path_id(info), []).append(info)

    def attach(self, spec: RunSpec) -> RunSpec:
        """``spec``, with the longest run that it can lengthen, unless it has begun by itself."""
        folder = self._folder
        shorter = [
            info
            for info in self._by_path.get(_path_id(spec.info), [])
            if info.limit < spec.info.limit and folder.replay(info.run_id).exists()
        ]
        if not shorter or folder.can_resume(spec.info.run_id):
            return spec
        return dataclasses.replace(spec, lengthens=max(shorter, key=lambda info: info.limit))


def _path_id(info: RunInfo) -> str:
    """Equal for runs that take the same steps, however far they go and wherever they evaluate."""
    protocol, config = (
        {key: value for key, value in keys.items() if key not in keys_where("observes_only")}
        for keys in (info.protocol, info.config)
    )
    return run_id(dataclasses.replace(info, limit=0, protocol=protocol, config=config))

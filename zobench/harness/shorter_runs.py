"""Finding the finished run that a longer one can build on."""

import dataclasses
from collections.abc import Iterable

from zobench.results.schema import RunInfo
from zobench.suites.keys import keys_where
from zobench.training.folder import OutputFolder
from zobench.training.run_spec import RunSpec, run_id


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

"""What a study has settled, kept in its folder so that later commands only add to it."""

import json
import logging
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zobench.errors import DamagedFileError
from zobench.files import atomic_path

if TYPE_CHECKING:
    from zobench.training.state.folder import OutputFolder

log = logging.getLogger(__name__)
_FOLDER = "comparison"


@dataclass(frozen=True)
class StudyOptions:
    """What a study compares on. None is the default of each."""

    metric: str | None = None
    margin: float | None = None
    baseline: str | None = None

    def over(self, earlier: "StudyOptions") -> "StudyOptions":
        """With what is unset here taken from ``earlier``, unless that had another metric."""
        if self.metric not in (None, earlier.metric or "score"):
            return self
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return StudyOptions(**asdict(earlier) | given)


@dataclass
class StudyState:
    length: float | None = None
    """The runs' share of the suite's length."""
    suite: str = ""
    question: dict[str, Any] | None = None
    """None in a study of format 2."""
    winners: list[dict[str, Any]] = field(default_factory=list)
    """Each with its task, method, source, hyperparameters, record, and a hash of its search."""
    reused: list[str] = field(default_factory=list)
    """Methods that came from another study, and are never run here."""

    @classmethod
    def read(cls, path: Path) -> "StudyState":
        try:
            stored = json.loads(path.read_text())
            known = {name: stored[name] for name in asdict(cls()) if name in stored}
            design = cls(**known)
            design.length = float(stored["length"])
            StudyOptions(**design.question or {})
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DamagedFileError(f"{path} is damaged.") from error
        return design

    @classmethod
    def open(cls, folder: "OutputFolder", key: str) -> "StudyState":
        path = design_path(folder.root, key)
        try:
            if path.exists():
                return cls.read(path)
        except DamagedFileError as error:
            folder.set_aside(path, error)
        if designs_in(folder.root):
            log.warning(
                "%s holds a study that was begun with other settings or an earlier zobench, and "
                "cannot be added to. Its runs and tables stay, and this study gets its own.",
                folder.root,
            )
        return cls()

    def save(self, path: Path) -> None:
        with atomic_path(path) as partial:
            partial.write_text(json.dumps(asdict(self), indent=1))


def design_path(out: Path, key: str) -> Path:
    return out / _FOLDER / f"{key}.json"


def designs_in(out: Path) -> list[StudyState]:
    """The latest first."""
    found = []
    for path in sorted((out / _FOLDER).glob("[!.]*.json"), key=lambda p: -p.stat().st_mtime):
        try:
            found.append(StudyState.read(path))
        except DamagedFileError:
            continue  # it is set aside if its study is asked for
    return found

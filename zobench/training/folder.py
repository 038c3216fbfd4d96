"""The layout of an output folder, and who may write which part of it."""

import logging
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from zobench.atomic import WriteError, remove_partials
from zobench.errors import DamagedFileError
from zobench.executors.context import Context, Interrupted
from zobench.results.schema import RunInfo
from zobench.results.store import read_run, run_path
from zobench.training.run_spec import digest

log = logging.getLogger(__name__)


class Busy(Exception):
    """A living process holds the claim."""


@dataclass(frozen=True)
class OutputFolder:
    root: Path

    def checkpoint(self, run_id: str) -> Path:
        return self.root / "checkpoints" / f"{run_id}.safetensors"

    def replay(self, run_id: str) -> Path:
        return self.root / "replay" / f"{run_id}.safetensors"

    def weights(self, run_id: str, step: int) -> Path:
        return self.root / "weights" / f"{run_id}-{step}.safetensors"

    def calibration(self, key: str) -> Path:
        return self.root / "calibration" / f"{key}.json"

    def result(self, run_id: str) -> RunInfo | None:
        """A run's stored result. A damaged one is set aside, and counts as absent."""
        path = run_path(self.root, run_id)
        try:
            return read_run(path)[0] if path.exists() else None
        except DamagedFileError as error:
            self.set_aside(path, error)
            return None

    def set_aside(self, path: Path, error: Exception) -> None:
        target = self.root / "damaged" / f"{path.parent.name}-{path.name}"
        target.parent.mkdir(exist_ok=True)
        try:
            path.replace(target)
        except FileNotFoundError:  # another process saw it first
            return
        log.warning("%s It was moved to %s, and that work will be done again.", error, target)

    def keep_only_weights(self, run_id: str, step: int) -> None:
        remove_partials(self.root / "weights" / f"{run_id}-*")
        for path in (self.root / "weights").glob(f"{run_id}-*"):
            if path != self.weights(run_id, step):
                path.unlink()

    def is_claimed(self, name: str) -> bool:
        try:
            with self.claim(name):
                return False
        except Busy:
            return True

    @contextmanager
    def claim(self, name: str) -> Iterator[None]:
        """Be the only process to work on ``name``. The system frees a dead process's claim."""
        with _locked(self.root / "claims" / f"{name}.lock"):
            for path in (self.checkpoint(name), self.replay(name), run_path(self.root, name)):
                remove_partials(path)
            yield


@contextmanager
def device_to_ourselves(identity: str, context: Context) -> Iterator[None]:
    """Wait until no other timed run of this user, from any output folder, is on the device."""
    owner = os.getuid() if hasattr(os, "getuid") else 0
    path = Path(tempfile.gettempdir(), f"zobench-{owner}-{digest(identity)}.lock")
    lock, waited = FileLock(path), 0.0
    while True:
        try:
            lock.acquire(blocking=False)
            break
        except Timeout:
            if not waited:
                log.warning("Waiting for another timed run to leave the device.")
            if context.should_stop():
                raise Interrupted from None
            time.sleep(0.1)
            waited += 0.1
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        held = FileLock(path).acquire(blocking=False)
    except Timeout:
        raise Busy from None
    except OSError as error:
        raise WriteError(
            f"Cannot write {path}: {error.strerror}. Free some space or choose another --out."
        ) from error
    with held:
        yield

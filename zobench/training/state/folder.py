"""The layout of an output folder, and who may write which part of it."""

import errno
import logging
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from zobench.errors import DamagedFileError
from zobench.executors.context import Context, Interrupted
from zobench.files import WriteError, remove_partials
from zobench.results.identity import digest
from zobench.results.schema import RunInfo
from zobench.results.store import read_run, run_path

log = logging.getLogger(__name__)

NOT_ATTEMPTED = "Not attempted: "
"""How the error of a run starts that the plan found too large for the device."""
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Busy(Exception):
    """A living process holds the claim."""


@dataclass(frozen=True)
class OutputFolder:
    root: Path

    def checkpoint(self, run_id: str) -> Path:
        return self.root / "checkpoints" / f"{run_id}.safetensors"

    def progress(self, run_id: str) -> Path:
        return self.root / "unfinished" / f"{run_id}.safetensors"

    def can_resume(self, run_id: str) -> bool:
        return self.checkpoint(run_id).exists() or self.progress(run_id).exists()

    def replay(self, run_id: str) -> Path:
        return self.root / "replay" / f"{run_id}.safetensors"

    def weights(self, run_id: str, step: int) -> Path:
        return self.root / "weights" / f"{run_id}-{step}.safetensors"

    def predictions(self, run_id: str) -> Path:
        return self.root / "predictions" / f"{run_id}.jsonl"

    @property
    def calibrations(self) -> Path:
        return self.root / "calibration"

    def calibration(self, key: str) -> Path:
        return self.calibrations / f"{key}.json"

    def result(self, run_id: str) -> RunInfo | None:
        """A run's stored result. A damaged one is set aside, and counts as absent."""
        path = run_path(self.root, run_id)
        try:
            return read_run(path)[0] if path.exists() else None
        except DamagedFileError as error:
            self.set_aside(path, error)
            return None

    def final_result(self, run_id: str) -> RunInfo | None:
        """A run's stored result, unless another attempt might do better."""
        info = self.result(run_id)
        if info is None or info.status == "failed":
            return None
        # A run that can be resumed did fit once, and the next device may be larger.
        may_fit = info.error.startswith(NOT_ATTEMPTED) or self.can_resume(run_id)
        return None if info.status == "oom" and may_fit else info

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
        with locked(self.root / "claims" / f"{name}.lock"):
            own = (self.checkpoint(name), self.progress(name), self.replay(name))
            for path in (*own, run_path(self.root, name)):
                remove_partials(path)
            yield


@contextmanager
def exclusive_device_lock(parts: Iterable[str], context: Context) -> Iterator[None]:
    """Wait until no other timed run of this user, from any output folder, is on these parts."""
    owner, warned = os.getuid() if hasattr(os, "getuid") else 0, False
    with ExitStack() as held:
        # In one order for everyone, so that no two runs wait for each other.
        for part in sorted(parts):
            path = Path(tempfile.gettempdir(), f"zobench-{owner}-{digest(part)}.lock")
            while True:
                with suppress(Busy):
                    held.enter_context(locked(path, "Point TMPDIR at a local disk."))
                    break
                if not warned:
                    log.warning("Waiting for another timed run to leave the device.")
                    warned = True
                if context.should_stop():
                    raise Interrupted
                time.sleep(0.1)
        yield


@contextmanager
def locked(path: Path, fix: str = "Choose another --out.") -> Iterator[None]:
    """Hold a lock that the system frees when this process dies, or raise `Busy`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # A soft lock would outlive a job that was killed on another node.
        held = FileLock(path, fallback_to_soft=False).acquire(blocking=False)
    except Timeout:
        raise Busy from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise WriteError(f"Cannot write {path}: {error.strerror}. {fix}") from error
        raise WriteError(
            f"The file system of {path.parent} has no working flock, so two processes could do "
            f"the same work. {fix} Lustre needs the mount option flock, and NFS its lock service."
        ) from error
    with held:
        yield

"""Writing a file so that readers see all of it or none of it, and the user's cache."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from zobench.errors import ZobenchError

PathLike = str | os.PathLike[str]


class WriteError(ZobenchError):
    """A file could not be written. Whatever was at its path before is untouched."""


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` once the block has filled it."""
    # pandas and pyarrow pass over names that start with a dot. It is a folder because safetensors
    # makes a temporary file of its own, which a killed process would leave behind.
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    partial = scratch / path.name
    try:
        scratch.mkdir(parents=True)
        yield partial
        # That temporary file is also private, whatever the umask.
        partial.chmod(scratch.stat().st_mode & 0o666)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise WriteError(
            f"Cannot write {path}: {error.strerror or error}. Earlier results are whole. "
            "Free some space or choose another --out, then run the same command again."
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def remove_partials(path: Path) -> None:
    """Delete what killed writers of ``path`` left behind. The caller must be its only writer."""
    for leftover in path.parent.glob(f".{path.name}.*.partial"):
        shutil.rmtree(leftover, ignore_errors=True)


def nearest_existing(path: Path) -> Path:
    """``path`` or, if it is yet to be made, the nearest of its parents that is there."""
    return next(each for each in (path, *path.parents) if each.exists())


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "zobench"


def remember_path(fingerprint: str, location: str) -> None:
    """Note where this user has a model folder or a plugin file. Results hold no paths."""
    if recall_path(fingerprint) == location:
        return
    with (
        contextlib.suppress(WriteError),
        atomic_path(cache_folder() / "places" / fingerprint) as partial,
    ):
        partial.write_text(location, errors="surrogateescape")


def recall_path(fingerprint: str) -> str | None:
    if not fingerprint.isalnum():  # it may come from somebody else's result file
        return None
    try:
        return (cache_folder() / "places" / fingerprint).read_text(errors="surrogateescape")
    except OSError:
        return None

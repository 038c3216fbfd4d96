"""Where this user last had a model folder or a plugin file. Results hold no paths."""

import contextlib

from zobench.atomic import WriteError, atomic_path
from zobench.cache import cache_folder


def remember(fingerprint: str, location: str) -> None:
    if recall(fingerprint) == location:
        return
    with (
        contextlib.suppress(WriteError),
        atomic_path(cache_folder() / "places" / fingerprint) as partial,
    ):
        partial.write_text(location, errors="surrogateescape")


def recall(fingerprint: str) -> str | None:
    if not fingerprint.isalnum():  # it may come from somebody else's result file
        return None
    try:
        return (cache_folder() / "places" / fingerprint).read_text(errors="surrogateescape")
    except OSError:
        return None

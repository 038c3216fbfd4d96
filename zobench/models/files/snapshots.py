"""Models in the Hub cache, which other tools write to as well."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

from zobench.errors import UsageError
from zobench.files import WriteError, atomic_path, cache_folder
from zobench.models.files import layout
from zobench.tasks.kinds import KINDS, Kind

_GENERATION = "generation_config.json"
_CHANGE_TOKENS = {"tokenizer_config.json", "added_tokens.json"}


def complete_snapshots(hub_id: str) -> dict[Path, set[str]]:
    """Each with the branches that point to it. That of main comes first, and then the newest."""
    from huggingface_hub import constants

    repository = Path(constants.HF_HUB_CACHE, "--".join(["models", *hub_id.split("/")]))
    found: dict[Path, set[str]] = {}
    for folder in repository.glob("snapshots/*"):
        with contextlib.suppress(UsageError, OSError):
            layout.checkpoint_files(folder)
            found[folder] = set()
    for ref in repository.glob("refs/**/*"):
        with contextlib.suppress(OSError, KeyError, ValueError):
            branch = str(ref.relative_to(repository / "refs"))
            found[repository / "snapshots" / ref.read_text().strip()].add(branch)
    order = sorted(found, key=lambda each: ("main" not in found[each], -_arrival(each)))
    return {folder: found[folder] for folder in order}


def _arrival(folder: Path) -> float:
    # Not the folder's own time, which any added file changes.
    return (folder / layout.CONFIG).lstat().st_mtime


def identifying_files(folder: Path, present: list[Path], kind: Kind) -> list[Path]:
    """The files that a snapshot had when it was first used.

    A tool may add others from the same commit. They count only if they change what a run computes.
    """
    if folder.parent.name != "snapshots" or not folder.parent.parent.name.startswith("models--"):
        return present
    # Beside the snapshot, where every node sees it, unless that cache is read-only.
    records = [
        folder.parent.parent / ".zobench" / f"{folder.name}.json",
        cache_folder() / "snapshots" / hashlib.sha256(bytes(folder.resolve())).hexdigest(),
    ]
    names = [path.name for path in present]
    for record in records:
        with contextlib.suppress(OSError, ValueError, TypeError):
            first = [folder / name for name in json.loads(record.read_text())]
            added = set(names) - {path.name for path in first}
            if all(map(Path.is_file, first)) and not _changes_results(folder, added, kind):
                return first
    for record in records:
        with contextlib.suppress(WriteError):
            with atomic_path(record) as partial:
                partial.write_text(json.dumps(names))
            break
    return present


def _changes_results(folder: Path, added: set[str], kind: Kind) -> bool:
    if added & _CHANGE_TOKENS:
        return True
    if not KINDS[kind].is_causal or _GENERATION not in added:
        return False
    # Of all that file's settings, generation uses only the tokens that end an answer.
    declared, known = (_ends(layout.read_json(folder / n)) for n in (_GENERATION, layout.CONFIG))
    return not declared <= known


def _ends(config: dict[str, Any]) -> set[int]:
    ends = config.get("eos_token_id")
    return {end for end in (ends if isinstance(ends, list) else [ends]) if end is not None}

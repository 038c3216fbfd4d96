"""Data sets from the Hugging Face Hub, or from its cache when the Hub does not answer at once."""

import contextlib
import importlib.util
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from zobench import hub
from zobench.errors import UsageError, unknown
from zobench.tasks.readers.arrow import read_arrow
from zobench.tasks.readers.table import DataTable, Wanted
from zobench.tasks.spec import DataSpec

log = logging.getLogger(__name__)

PINNED = {
    "nyu-mll/glue": "bcdcba79d07bc864c1c254ccfcedcce55bcc9a8c",
    "aps/super_glue": "3de24cf8022e94f4ee4b9d55a6f539891524d646",
    "google/boolq": "35b264d03638db9f4ce671b711558bf7ff0f80d5",
    "rajpurkar/squad": "7b6d24c440a36b6815f21b70d25016731768db1f",
    "ucinlp/drop": "95cda593fae71b60b5b19f82de3fcf3298c1239c",
    "stanfordnlp/snli": "cdb5c3d5eed6ead6e5a341c8e56e669bb666725b",
    "SetFit/sst2": "00ea8ccb7a54b4e3780a3e51aa3f80361ff849c0",
    "SetFit/sst5": "e51bdcd8cd3a30da231967c1a249ba59361279a3",
    "CogComp/trec@refs/convert/parquet": "65752bf53af25bc935a0dce92fb5b6c930728450",
}
"""The commit to read of a data set, or of one @branch, so that a change splits no table."""


def read_hub(data: DataSpec, wanted: Wanted) -> tuple[DataTable, DataTable]:
    """The train and held-out splits of the data set, or of a fallback if it is gone for good."""
    if importlib.util.find_spec("datasets") is None:
        raise UsageError(f"{_title(data)} needs the Hub: pip install datasets, or use --data-dir.")
    failures: list[str] = []
    choice: DataSpec | None = data
    while choice:
        try:
            splits = _load_pinned(choice)
            train = _read_split(splits, choice, choice.train or "train", wanted)
            held_out = _read_split(splits, choice, choice.validation or "validation", wanted)
        except hub.HubError:
            # Other rows would make other results, so an outage is no reason to take them.
            if not (choice.fallback and (hub.is_offline() or _mark_of_absence(choice).exists())):
                raise
            failures.append(f"{_title(choice)} (it is not cached)")
        except Exception as error:  # datasets raises a dozen unrelated types
            if isinstance(error, UsageError) and not choice.fallback:
                raise
            failures.append(f"{_title(choice)} ({str(error).strip() or type(error).__name__})")
            if not (choice.fallback and _is_lasting(error)):
                break
            with contextlib.suppress(OSError):
                _mark_of_absence(choice).parent.mkdir(parents=True, exist_ok=True)
                _mark_of_absence(choice).touch()
        else:
            if failures:
                train.warnings.append(f"Using {_title(choice)}: could not load {failures[0]}.")
            return train, held_out
        choice = choice.fallback
    raise UsageError(
        f"Cannot load the data set {' or '.join(failures)}. Check data.hub, data.config and "
        "data.revision, log in with 'hf auth login' if it is private, or use --data-dir FOLDER."
    )


def _title(data: DataSpec) -> str:
    return f"{data.hub} [{data.config}]" if data.config else str(data.hub)


def _is_lasting(error: Exception) -> bool:
    """Whether the Hub said that it has no such data, or none that can be read."""
    from datasets.data_files import EmptyDatasetError
    from datasets.exceptions import DataFilesNotFoundError, DatasetNotFoundError

    kinds = (UsageError, DatasetNotFoundError, DataFilesNotFoundError, EmptyDatasetError)
    return isinstance(error, kinds) or str(error).startswith(("Dataset scripts", "BuilderConfig"))


def _mark_of_absence(data: DataSpec) -> Path:
    """Tells a node without a network that the fallback was taken where there was one."""
    from datasets import config

    name = quote(f"{_title(data)} {data.revision or 'main'}", safe="")
    return Path(config.HF_DATASETS_CACHE, ".zobench-absent", name)


def _load_pinned(data: DataSpec) -> Any:
    from datasets.exceptions import DatasetNotFoundError

    commit = PINNED.get(f"{data.hub}@{data.revision}" if data.revision else str(data.hub))
    if commit is None:
        return _load(data)
    pinned = data.model_copy(update={"revision": commit})
    if not hub.hub_is_reachable() and (cached := _cached(pinned) or _cached(data)) is not None:
        return cached
    try:
        return _load(pinned)
    except DatasetNotFoundError:  # a mirror may have only the newest commit
        splits = _load(data)
    log.warning("%s has no commit %.8s, so its newest rows are used.", data.hub, pinned.revision)
    return splits


def _load(data: DataSpec) -> Any:
    import datasets
    from huggingface_hub import errors, list_repo_files

    what = f"the data set {_title(data)}"
    if not hub.hub_is_reachable():
        if (cached := _cached(data)) is not None:
            return cached
        hub.require_hub(what)
    with hub.downloading(what):
        # The first request of `datasets` fails on a rate limit, which this one waits out.
        with contextlib.suppress(errors.RepositoryNotFoundError, errors.RevisionNotFoundError):
            list_repo_files(str(data.hub), repo_type="dataset", revision=data.revision)
        return datasets.load_dataset(data.hub, data.config, revision=data.revision)


def _cached(data: DataSpec) -> Any:
    """What ``datasets`` has prepared before, or else the files that ``hf download`` left."""
    import datasets
    from huggingface_hub import snapshot_download

    with _cache_only():
        with contextlib.suppress(Exception):
            return datasets.load_dataset(data.hub, data.config, revision=data.revision)
        with contextlib.suppress(Exception):
            # This refuses a snapshot that lacks a file of its stored listing.
            snapshot = Path(
                snapshot_download(
                    str(data.hub),
                    repo_type="dataset",
                    revision=data.revision,
                    local_files_only=True,
                )
            )
            splits = datasets.load_dataset(str(snapshot), data.config)
            if not (snapshot.parents[1] / "trees" / f"{snapshot.name}.json").exists():
                log.warning("Using %s, without a way to tell that it is complete.", snapshot)
            return splits
    return None


@contextlib.contextmanager
def _cache_only() -> Iterator[None]:
    """``load_dataset`` has no argument for this, and reads the environment only on import."""
    from datasets import config
    from huggingface_hub import constants

    before = config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE
    config.HF_HUB_OFFLINE = constants.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE = before


def _read_split(splits: Any, data: DataSpec, split: str, wanted: Wanted) -> DataTable:
    if split not in splits:
        error = unknown("split", split, map(str, splits))
        raise UsageError(f"{_title(data)}: {error} Set data.train and data.validation.")
    return read_arrow(splits[split].data.table, f"{_title(data)}, split {split}", wanted)

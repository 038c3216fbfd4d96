"""Data sets from the Hugging Face Hub, or from its cache when the Hub cannot be reached."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from zobench.errors import UsageError, unknown
from zobench.hub import hub_is_reachable, unreachable
from zobench.tasks.readers.arrow import read_arrow
from zobench.tasks.readers.table import Table, Wanted
from zobench.tasks.spec import DataSpec


def read_hub(data: DataSpec, wanted: Wanted) -> tuple[Table, Table]:
    """The train and held-out splits of the data set, or of the first fallback that loads."""
    online = hub_is_reachable()
    failures: list[str] = []
    choice: DataSpec | None = data
    while choice:
        try:
            splits = _load(choice, online)
            train = _read_split(splits, choice, choice.train or "train", wanted)
            held_out = _read_split(splits, choice, choice.validation or "validation", wanted)
        except Exception as error:  # datasets raises a dozen unrelated types
            if isinstance(error, UsageError) and not choice.fallback:
                raise
            failures.append(f"{_title(choice)} ({str(error).strip() or type(error).__name__})")
            choice = choice.fallback
            continue
        if failures:
            train.warnings.append(f"Using {_title(choice)}: could not load {failures[0]}.")
        return train, held_out
    if not online:
        raise unreachable(f"the data set {_title(data)}")
    raise UsageError(
        f"Cannot load the data set {' or '.join(failures)}. Check data.hub, data.config and "
        "data.revision, log in with 'hf auth login' if it is private, or use --data-dir FOLDER."
    )


def _title(data: DataSpec) -> str:
    return f"{data.hub} [{data.config}]" if data.config else str(data.hub)


def _load(data: DataSpec, online: bool) -> Any:
    import datasets

    with nullcontext() if online else _cache_only():
        return datasets.load_dataset(data.hub, data.config, revision=data.revision)


@contextmanager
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


def _read_split(splits: Any, data: DataSpec, split: str, wanted: Wanted) -> Table:
    if split not in splits:
        error = unknown("split", split, map(str, splits))
        raise UsageError(f"{_title(data)}: {error} Set data.train and data.validation.")
    return read_arrow(splits[split].data.table, f"{_title(data)}, split {split}", wanted)

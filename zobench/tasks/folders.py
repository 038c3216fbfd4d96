"""Finding a task's files under ``--data-dir``, by the names that downloads give them."""

import re
from collections.abc import Sequence
from pathlib import Path

from zobench.errors import UsageError
from zobench.tasks.readers.formats import EXTENSIONS, WORKBOOKS, stem_and_extension

TRAIN = ("train", "train_5500", "train-v1.1")
DEV = ("validation", "validation_matched", "val", "valid", "dev", "dev_matched", "dev-v1.1")
TEST = ("test", "test_matched", "trec_10")
_SHARD = re.compile(r"-\d+-of-(\d+)(-[0-9a-f]+)?$")


def task_folder(data_dir: Path, names: Sequence[str]) -> Path:
    """The folder of the first name that has one. ``SST-2`` is a folder for ``sst2``."""
    if not data_dir.is_dir():
        raise UsageError(f"--data-dir {data_dir} is not a folder.")
    folders = [path for path in _entries(data_dir) if path.is_dir()]
    for name in names:
        matches = [f for f in folders if f.name == name] or [f for f in folders if _is(f, name)]
        if len(matches) > 1:
            raise UsageError(f"{matches[0]} and {matches[1]} are both for {name}. Rename one.")
        if matches:
            return matches[0]
    if any(_is(data_dir.resolve(), name) for name in names):
        return data_dir
    deeper = sorted(str(path.parent) for path in data_dir.glob("*/*/") if _is(path, names[0]))
    found = ", ".join(folder.name for folder in folders[:20]) or "no folders"
    raise UsageError(
        f"--data-dir {data_dir} has no folder for the task {names[0]} (found {found}). "
        + (
            f"Did you mean --data-dir {' or '.join(deeper)}?"
            if deeper
            else f"Put train.* and validation.* in {data_dir / names[0]}, or narrow --tasks."
        )
    )


def k_shot_folders(folder: Path) -> dict[tuple[int, int], Path]:
    """LM-BFF's ``K-SEED`` folders, by K and seed, unless there is a training file beside them."""
    if any(_split_name(path) in TRAIN for path in _data_files(folder)):
        return {}
    return {
        (int(match[1]), int(match[2])): path
        for path in _entries(folder)
        if path.is_dir() and (match := re.fullmatch(r"([0-9]+)-([0-9]+)", path.name))
    }


def split_files(folder: Path, names: Sequence[str]) -> list[Path]:
    """The file, or the shards, of the first of ``names`` that the folder has."""
    files = _data_files(folder)
    for name in names:
        matches = [path for path in files if _split_name(path) == name]
        if not matches:
            continue
        # A file is often kept beside the workbook that it was saved from.
        matches = [p for p in matches if stem_and_extension(p)[1] not in WORKBOOKS] or matches
        shards = [_SHARD.search(stem_and_extension(path)[0]) for path in matches]
        if len(matches) > 1 and not all(shards):
            raise UsageError(
                f"{folder} has both {matches[0].name} and {matches[1].name}. Keep only one."
            )
        if shards[0] and int(shards[0][1]) != len(matches):
            raise UsageError(
                f"{folder} has {len(matches)} files for the {int(shards[0][1])} shards of {name}. "
                "Download it again into an empty folder."
            )
        return matches
    found = ", ".join(path.name for path in _entries(folder)[:20]) or "nothing"
    raise UsageError(
        f"{folder} has no {names[0]} file (found {found}). Add one called {names[0]} with one of "
        f"the extensions {', '.join(EXTENSIONS)}. To split a single file instead, name it in a "
        "suite file, as data.train under [task.NAME]."
    )


def _is(folder: Path, task: str) -> bool:
    return re.sub(r"[\W_]", "", folder.name.casefold()) == re.sub(r"[\W_]", "", task.casefold())


def _split_name(path: Path) -> str:
    return _SHARD.sub("", stem_and_extension(path)[0])


def _data_files(folder: Path) -> list[Path]:
    return [
        p for p in _entries(folder) if not p.is_dir() and stem_and_extension(p)[1] in EXTENSIONS
    ]


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise UsageError(f"Cannot read {folder}: {error.strerror}.") from None

"""All of a task's rows, validated, from wherever they are kept."""

import functools
import hashlib
import importlib
import json
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from zobench.errors import UsageError
from zobench.tasks import folders
from zobench.tasks.conversations import turns_and_tools
from zobench.tasks.readers.formats import read_file, stem_and_extension, within_limits
from zobench.tasks.readers.records import read_records
from zobench.tasks.readers.table import DataTable, MissingColumnError
from zobench.tasks.rows import Rows, validate
from zobench.tasks.spec import TaskSpec

# These keys say how to find and read the rows. The rows that result are hashed instead.
_NOT_IDENTITY = {"data", "columns", "label_column", "label_aliases", "skip_labels", "verbatim"}
_NOT_IDENTITY |= {"answer_lists"}
_ADDED = ("reward", "stop", "text_column", "messages_column")
_LM_BFF_TREC_CLASSES = ["DESC", "ENTY", "ABBR", "HUM", "LOC", "NUM"]


@dataclass(frozen=True)
class Splits:
    train: Rows
    held_out: Rows
    dev: Rows | None = None
    """Given only by a k-shot folder. Otherwise dev is sampled from train."""


@dataclass(frozen=True)
class Source:
    spec: TaskSpec
    splits: Splits | None = field(repr=False)
    """The rows that every seed samples from, unless the data comes as k-shot folders."""
    k_shot: dict[tuple[int, int], Splits] = field(repr=False)
    """LM-BFF's ready-made samples, by K and seed."""
    fingerprint: str
    """A hash of the declaration and the rows, whatever they were saved in."""
    warnings: list[str]

    @functools.cached_property
    def repeats_inputs(self) -> bool:
        """Whether rows of a user's own training split share an input."""
        train = self.splits.train if self.splits and self.spec.has_own_data else None
        return train is not None and len(set(inputs_of(train, self.spec))) < len(train)

    def values(self, field: str) -> Iterator[tuple[Any, Rows, int]]:
        """A field's value in each row of each split, with that split and the row's index."""
        for splits in [self.splits] if self.splits else self.k_shot.values():
            for rows in filter(None, (splits.train, splits.dev, splits.held_out)):
                yield from ((value, rows, at) for at, value in enumerate(rows.columns[field]))

    def with_keys(self, **keys: Any) -> "Source":
        spec = self.spec.model_copy(update=keys)
        every = (
            {"": self.splits}
            if self.splits
            else {f"{k}-{n}": s for (k, n), s in self.k_shot.items()}
        )
        return replace(self, spec=spec, fingerprint=_fingerprint(spec, every))


def load_source(spec: TaskSpec, data_dir: Path | None = None) -> Source:
    """Read and validate a task's rows. ``data_dir`` replaces the Hub, not declared files."""
    notes: list[str] = []
    splits, k_shot = None, {}
    if spec.data.generator:
        splits = _generated(spec, spec.data.generator, notes)
    elif spec.data.train and not spec.data.hub:
        splits = _declared_files(spec, spec.data.train, notes)
    elif data_dir is not None:
        names = [spec.name, spec.extends] if spec.extends else [spec.name]
        folder = folders.task_folder(Path(data_dir).expanduser(), names)
        k_shot = {
            key: _k_shot_folder(spec, path, notes)
            for key, path in folders.k_shot_folders(folder).items()
        }
        splits = None if k_shot else _folder(spec, folder, notes)
    elif spec.data.hub:
        splits = _hub(spec, notes)
    else:
        raise UsageError(
            f"[task.{spec.name}] has no data. Set data.train (a file) or data.hub (an id), "
            "or pass --data-dir."
        )
    every = {"": splits} if splits else {f"{k}-{seed}": s for (k, seed), s in k_shot.items()}
    for name, one in every.items():
        _inspect(spec, one, f"{spec.name} {name}".strip(), notes)
    source = Source(spec, splits, k_shot, "", list(dict.fromkeys(notes)))
    return source.with_keys(**_stop_that_spares_the_answers(source))


def _stop_that_spares_the_answers(source: Source) -> dict[str, Any]:
    spec = source.spec
    if not (spec.answer_column and spec.has_own_data):
        return {}
    for answers, rows, index in source.values(spec.answer_column):
        for stop in ("\n",) if spec.stop is None else spec.stop:
            # F1 ignores a full stop at the end.
            text = answers[0].strip().removesuffix(stop if spec.metric == "f1" else "")
            if stop in text and spec.stop is None:
                return {"stop": ()}
            if stop in text:
                raise UsageError(
                    f"{rows.place(index)}: the answer holds {stop!r}, at which generation stops, "
                    "so no model could give it. Take that out of stop, or set stop = []."
                )
    return {}


def inputs_of(rows: Rows, spec: TaskSpec) -> list[Hashable]:
    """What the model is given in each row. Of a chat, that is all but the assistant's turns."""
    if spec.messages_column:
        chats = (turns_and_tools(each)[0] for each in rows.columns[spec.messages_column])
        return [tuple(turn for turn in c if turn[0] != "assistant") or c for c in chats]
    return list(zip(*(rows.columns[field] for field in spec.input_fields), strict=True))


def apart(
    order: Sequence[int], inputs: Sequence[Hashable], count: int
) -> tuple[list[int], list[int]]:
    """About the first ``count`` of these rows, and the others, with no input in both."""
    sizes, chosen = Counter(inputs[row] for row in order), set()
    for key in list(sizes)[:-1]:
        if count <= 0:
            break
        chosen.add(key)
        count -= sizes[key]
    return [r for r in order if inputs[r] in chosen], [r for r in order if inputs[r] not in chosen]


def _generated(spec: TaskSpec, generator: str, notes: list[str]) -> Splits:
    def rows(split: str) -> Rows:
        records = enumerate(_rows_from(generator, split), 1)
        table = read_records(records, f"{spec.name} {split}", spec.wanted_columns, unit="row")
        return validate([table], spec, notes)

    return Splits(rows("train"), rows("validation"))


@functools.cache
def _rows_from(generator: str, split: str) -> list[dict[str, str]]:
    module, _, function = generator.partition(":")
    return list(getattr(importlib.import_module(module), function)(split))


def _hub(spec: TaskSpec, notes: list[str]) -> Splits:
    from zobench.tasks.readers.hub_datasets import read_hub  # pyarrow is slow to import

    train, held_out = read_hub(spec.data, spec.wanted_columns)
    return Splits(validate([train], spec, notes), validate([held_out], spec, notes))


def _declared_files(spec: TaskSpec, train_file: str, notes: list[str]) -> Splits:
    def rows(file: str, spec: TaskSpec = spec) -> Rows:
        path = spec.base_dir / Path(file).expanduser()
        if not path.exists():
            raise UsageError(
                f"[task.{spec.name}] {path} does not exist. Relative paths start from the suite "
                "file's folder; for a split of a Hub data set, set data.hub too."
            )
        return _read(spec, [path], notes)

    train = rows(train_file)
    if spec.data.validation:
        return Splits(train, rows(spec.data.validation, spec.for_held_out()))
    if len(train) < 5:
        raise UsageError(
            f"{train_file} has {len(train)} row(s), too few to hold out a fifth. Add rows, or "
            "name a held-out file in data.validation."
        )
    from numpy.random import RandomState

    order = RandomState(42).permutation(len(train)).tolist()
    held, kept = apart(order, inputs_of(train, spec), spec.data.held_out or len(train) // 5)
    if not held:
        raise UsageError(
            f"All rows of {train_file} have one input, so none can be held out. Add others."
        )
    if not spec.data.held_out:
        notes.append(
            f"{spec.name}: without data.validation, {len(held)} of the rows are held out as test."
        )
    return Splits(train.take(sorted(kept)), train.take(sorted(held)))


def _folder(spec: TaskSpec, folder: Path, notes: list[str]) -> Splits:
    # SST-5 is tested on its test split even where a dev file lies beside it.
    held_out = ("validation", spec.data.validation or "validation", *folders.DEV, *folders.TEST)
    paths = [folders.split_files(folder, names) for names in (folders.TRAIN, held_out)]
    return Splits(_read(spec, paths[0], notes), _read(spec.for_held_out(), paths[1], notes))


def _read(spec: TaskSpec, paths: Sequence[Path], notes: list[str]) -> Rows:
    tables = [read_file(path, spec.wanted_columns, spec.data) for path in paths]
    with within_limits(paths[0]):
        return validate(tables, spec, notes)


def _k_shot_folder(spec: TaskSpec, folder: Path, notes: list[str]) -> Splits:
    def rows(names: Sequence[str]) -> Rows:
        paths = folders.split_files(folder, names)
        return validate([_k_shot_table(spec, path) for path in paths], spec, notes)

    return Splits(train=rows(folders.TRAIN), dev=rows(folders.DEV), held_out=rows(folders.TEST))


def _k_shot_table(spec: TaskSpec, path: Path) -> DataTable:
    """LM-BFF's CSV files have no header, and number TREC's classes in an order of their own."""
    try:
        return read_file(path, spec.wanted_columns, spec.data)
    except MissingColumnError:
        if stem_and_extension(path)[1] != ".csv" or spec.data.column_names:
            raise
    options = spec.data.model_copy(update={"column_names": (spec.label_column, *spec.text_fields)})
    table = read_file(path, spec.wanted_columns, options)
    if "trec" in (spec.name, spec.extends):
        table.label_names[spec.label_column] = _LM_BFF_TREC_CLASSES
    return table


def _inspect(spec: TaskSpec, splits: Splits, name: str, notes: list[str]) -> None:
    """Note what would make the scores mislead."""

    def inputs(rows: Rows) -> "zip[tuple[str, ...]]":
        return zip(*(rows.columns[field] for field in spec.input_fields), strict=True)

    seen = set(inputs(splits.held_out)).intersection(inputs(splits.train))
    if repeated := sum(row in seen for row in inputs(splits.held_out)):
        notes.append(
            f"{name}: {repeated} of {len(splits.held_out)} held-out rows also occur in train, "
            "which can flatter the test scores."
        )
    if spec.class_names:
        present = set(splits.train.columns[spec.label_column])
        if absent := [label for i, label in enumerate(spec.class_names) if i not in present]:
            notes.append(
                f"{name}: train has no row of class {', '.join(absent)}. If the labels are "
                "integers, check that they count from 0."
            )


def _fingerprint(spec: TaskSpec, every: dict[str, Splits]) -> str:
    declaration = spec.model_dump(mode="json", exclude=_NOT_IDENTITY | {"summary", "extends"})
    # Keys that earlier releases lacked count only when they are in use.
    declaration = {k: v for k, v in declaration.items() if v is not None or k not in _ADDED}
    if spec.reward_function:
        declaration["reward"] = spec.reward_function.fingerprint
    content = {
        name: [rows.digest() for rows in (splits.train, splits.held_out, splits.dev) if rows]
        for name, splits in every.items()
    }
    return hashlib.sha256(json.dumps([declaration, content], sort_keys=True).encode()).hexdigest()

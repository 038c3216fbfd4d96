"""Reading and writing result files."""

import functools
import json
import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from zobench.errors import DamagedFileError, NewerFormatError, UsageError
from zobench.files import atomic_path
from zobench.migrations import add_studies, upgraded_run
from zobench.results.run import Run, group_by, precedence
from zobench.results.schema import FORMAT_VERSION, NAN, Evaluation, RunInfo, added_columns

if TYPE_CHECKING:
    import pandas as pd

Folders = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

log = logging.getLogger(__name__)

_ARROW_TYPES: dict[Any, pa.DataType] = {int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_FIELDS = (*fields(RunInfo), *fields(Evaluation))
_INFO = [field.name for field in fields(RunInfo)]
_CURVE = [field.name for field in fields(Evaluation)]
_JSON = {f.name: kind for f in _FIELDS if (kind := get_origin(f.type)) in (dict, list)}
_CHOICES = {f.name: get_args(f.type) for f in _FIELDS if get_origin(f.type) is Literal}
_ADDED = added_columns()
_FILES_AT_ONCE = 128

SCHEMA = pa.schema(
    [("format_version", pa.int64())]
    + [(field.name, _ARROW_TYPES.get(field.type, pa.string())) for field in _FIELDS]
)


def run_path(out: Path, run_id: str) -> Path:
    return Path(out) / "runs" / f"{run_id}.parquet"


def unfinished_path(out: Path, run_id: str) -> Path:
    return Path(out) / "unfinished" / f"{run_id}.parquet"


def write_run(out: Path, info: RunInfo, curve: Sequence[Evaluation]) -> Path:
    """Store one run, all or nothing. A run that was never evaluated gets one row of NaN."""
    rows = list(curve) or [Evaluation(forwards=NAN, train_seconds=NAN)]
    columns: dict[str, list[Any]] = {"format_version": [FORMAT_VERSION] * len(rows)}
    columns |= {name: [_encode(name, getattr(info, name))] * len(rows) for name in _INFO}
    columns |= {name: [_encode(name, getattr(row, name)) for row in rows] for name in _CURVE}
    # Setting up zstd or a dictionary for a column takes longer than reading a run's few rows.
    long = [name for name in _INFO if len(str(columns[name][0])) * len(rows) > 2000]
    path = (unfinished_path if info.status == "unfinished" else run_path)(out, info.run_id)
    table = pa.table(columns, schema=SCHEMA)
    return _write(table, path, compression="snappy", use_dictionary=long)


@functools.cache
def load_writer() -> None:
    """Load now what the first `write_run` would, which is about 50 MB of libraries."""
    pq.write_table(pa.table({"step": [0], "task": [""]}), pa.BufferOutputStream())


def read_run(path: Path) -> tuple[RunInfo, list[Evaluation]]:
    """The inverse of `write_run`."""
    runs = _decode(_read(Path(path)), path)
    if len(runs) != 1:
        raise _damaged(path, f"it holds {len(runs)} runs where one was expected")
    return runs[0].info, runs[0].evaluations()


def load_runs(folders: Folders, unfinished: bool = False) -> list[Run]:
    """Every run under ``folders``, once each, in an order that does not depend on theirs."""
    return [run for run, _ in _load(folders, keep_rows=False, unfinished=unfinished)]


def stored_runs(root: Path) -> list[Run]:
    """The finished and unfinished runs of an output folder, which may not exist yet."""
    try:
        found = any(any(root.glob(f"{part}/*.parquet")) for part in ("runs", "unfinished"))
        runs = load_runs([root], unfinished=True) if found else []
    except UsageError:  # the grid deals with damaged files
        return []
    add_studies((run.info for run in runs), root)
    return runs


def load_results(folders: Folders) -> "pd.DataFrame":
    """One row per evaluation of every run in output folders, ``runs`` folders or packed files."""
    return _merged(folders).to_pandas()


def pack(folders: Folders, path: Path) -> Path:
    """Write all runs to one compact file, which is accepted wherever a folder is."""
    table = _merged(folders)
    return _write(table, Path(path), compression="zstd", compression_level=15, use_dictionary=_INFO)


def runs_of(frame: "pd.DataFrame") -> list[Run]:
    """The runs in a frame from `load_results` or ``pandas.read_parquet``."""
    present = [name for name in SCHEMA.names if name in frame.columns]
    if missing := [name for name in SCHEMA.names if name not in (*present, *_ADDED)]:
        raise UsageError(f"The frame has no column {missing[0]!r}. Make it with load_results().")
    table = pa.Table.from_pandas(frame[present], preserve_index=False)
    return _decode(_conform(table), "The frame") if len(frame) else []


def _damaged(source: object, cause: str) -> DamagedFileError:
    return DamagedFileError(f"{source} is not a readable result file ({cause}).")


def _encode(name: str, value: Any) -> Any:
    if name in _JSON:
        return json.dumps(value, sort_keys=True, separators=(",", ":"), default=_plain)
    if isinstance(value, str):
        # File names and error messages can hold bytes that are not UTF-8.
        return value.encode("utf-8", "backslashreplace").decode()
    return value


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _write(table: pa.Table, path: Path, **encoding: Any) -> Path:
    with atomic_path(path) as partial, partial.open("wb") as file:
        # Statistics and Arrow's copy of the schema would double the size of a run's file.
        pq.write_table(
            table,
            file,
            write_statistics=False,
            store_schema=False,
            write_page_checksum=True,
            **encoding,
        )
    return path


def _read(path: Path) -> pa.Table:
    try:
        # ParquetFile's own set-up, in Python, would add a fifth to the time of a small file.
        reader = pq.ParquetReader()
        reader.open(pa.BufferReader(path.read_bytes()), page_checksum_verification=True)
        table = reader.read_all(use_threads=False)
        # Pages have checksums. The footer, which says how many rows to read, has none.
        if table.num_rows != reader.metadata.num_rows:
            raise _damaged(path, "rows are missing")
        if table.schema.get_field_index("format_version") < 0 or not table.num_rows:
            raise _damaged(path, "it holds no zobench run")
        version = int(max(table["format_version"].to_pylist()))
        if version <= FORMAT_VERSION and not table.schema.equals(SCHEMA):
            table = _conform(table)
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise _damaged(path, cause.rstrip(". ") or "unknown cause") from error
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has result format {version}, and this zobench reads up to format "
            f"{FORMAT_VERSION}. Upgrade zobench to read it."
        )
    return table


def _conform(table: pa.Table) -> pa.Table:
    """Fill in newer columns, and undo what pandas does: its strings, an index, null for NaN."""
    for name, default in _ADDED.items():
        if name not in table.column_names:
            table = table.append_column(name, pa.repeat(_encode(name, default), len(table)))
        elif table[name].null_count:  # pandas has joined files of several formats
            column = table[name].cast(SCHEMA.field(name).type).fill_null(_encode(name, default))
            table = table.set_column(table.column_names.index(name), name, column)
    table = table.drop_columns("format_version").append_column(
        "format_version", pa.repeat(FORMAT_VERSION, len(table))
    )
    columns = [table[field.name].cast(field.type) for field in SCHEMA]
    columns = [c.fill_null(NAN) if c.type == pa.float64() else c for c in columns]
    return pa.table(columns, schema=SCHEMA)


def _decode(table: pa.Table, source: object) -> list[Run]:
    return [run for run, _ in _split(table, source)]


def _split(
    table: pa.Table, source: object, file_starts: Sequence[int] = (0,)
) -> Iterator[tuple[Run, pa.Table]]:
    """Each run with its rows. Copies of a run that came from different files stay apart."""
    if any(column.null_count for column in table.columns):
        raise _damaged(source, "it has empty cells")
    ids = table["run_id"].combine_chunks().dictionary_encode().indices.to_numpy()
    files = np.searchsorted(file_starts, np.arange(len(ids)), side="right")
    steps = table["step"].to_numpy()
    order = np.lexsort((steps, ids, files))
    if (np.diff(order) != 1).any():
        table, ids = table.take(order), ids[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(ids) != 0) | (np.diff(files) != 0)])
    curves = {name: table[name].to_numpy() for name in _CURVE}
    heads = table.select(_INFO).take(starts).to_pylist()
    for name, allowed in _CHOICES.items():
        if strange := {head[name] for head in heads} - set(allowed):
            raise _damaged(source, f"its {name} is {min(strange)!r}")
    parsed = {
        name: {text: _parse(text, name, source) for text in table[name].unique().to_pylist()}
        for name in _JSON
    }
    for head, start, end in zip(heads, starts, [*starts[1:], len(ids)], strict=True):
        for name in _JSON.keys() & head.keys():
            head[name] = parsed[name][head[name]]
        never_evaluated = end - start == 1 and math.isnan(curves["forwards"][start])
        rows = slice(start, start if never_evaluated else end)
        curve = {name: values[rows] for name, values in curves.items()}
        yield Run(RunInfo(**upgraded_run(head)), curve), table.slice(start, end - start)


def _parse(text: str, name: str, source: object) -> Any:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, _JSON[name]):
        raise _damaged(source, f"its {name} is not a {_JSON[name].__name__} in JSON")
    return value


def _find(folders: Folders, unfinished: bool) -> list[Path]:
    given = [folders] if isinstance(folders, str | os.PathLike) else list(folders)
    if not given:
        raise UsageError("No results were named. Give the --out folder of a `zobench run`.")
    files: list[Path] = []
    for path in map(Path, given):
        if not path.exists():
            raise UsageError(f"{path} does not exist. Give the --out folder of a `zobench run`.")
        if not path.is_dir():
            files.append(path)
            continue
        found = [*path.glob("runs/*.parquet"), *path.glob("*.parquet")]
        going = list(path.glob("unfinished/*.parquet"))
        found += going if unfinished else []
        # Copies made on macOS bring a hidden "._" twin of every file.
        found = sorted((file for file in found if not file.name.startswith(".")), key=str)
        if not found:
            inner = sorted(runs.parent for runs in path.glob("*/runs"))
            hint = f" Did you mean {inner[0]}?" if inner else ""
            hint += " --unfinished shows the runs in progress." if going else ""
            raise UsageError(
                f"{path} holds no results. Give the --out folder of a `zobench run` "
                f"that has finished at least one run.{hint}"
            )
        files += found
    return list(dict.fromkeys(files))


def _read_or_skip(path: Path) -> pa.Table | None:
    try:
        return _read(path)
    except DamagedFileError as error:
        if path.exists():  # an unfinished run's file goes when the run ends
            log.warning("Skipped: %s", error)
        return None


def _split_files(tables: dict[Path, pa.Table]) -> list[tuple[Run, pa.Table]]:
    """Decode many files in one go, which is several times faster than one by one."""
    if not tables:
        return []
    starts = np.cumsum([0, *(table.num_rows for table in tables.values())])[:-1].tolist()
    try:
        joined = pa.concat_tables(tables.values()).combine_chunks()
        return list(_split(joined, next(iter(tables)), starts))
    except DamagedFileError as error:
        if len(tables) > 1:
            return [run for path in tables for run in _split_files({path: tables[path]})]
        log.warning("Skipped: %s", error)
        return []


def _batches(files: list[Path]) -> Iterator[tuple[Path, list[Path]]]:
    """Each with its output folder, or the packed file that it is."""

    def source(path: Path) -> Path:
        return path.parents[1] if path.parent.name in ("runs", "unfinished") else path

    for home, own in group_by(files, source).items():
        for start in range(0, len(own), _FILES_AT_ONCE):
            yield home, own[start : start + _FILES_AT_ONCE]


def _load(
    folders: Folders, keep_rows: bool, unfinished: bool = False
) -> list[tuple[Run, pa.Table | None]]:
    files = _find(folders, unfinished)
    kept: dict[str, tuple[Run, pa.Table | None]] = {}
    with ThreadPoolExecutor(min(4, max(1, (os.cpu_count() or 1) // 2))) as pool:
        for source, batch in _batches(files):
            read = zip(batch, pool.map(_read_or_skip, batch), strict=True)
            for run, rows in _split_files({path: t for path, t in read if t is not None}):
                run.source = str(source)
                rival = kept.get(run.info.run_id)
                if rival is None or precedence(run) < precedence(rival[0]):
                    kept[run.info.run_id] = run, rows if keep_rows else None
    if not kept:
        others = f" or in the {len(files) - 1} other files" if len(files) > 1 else ""
        raise UsageError(
            f"No readable result in {files[0]}{others}. Give the --out folder of a "
            "`zobench run`; running that command again replaces damaged files."
        )

    def place(entry: tuple[Run, object]) -> tuple[str, str, str, int, str]:
        info = entry[0].info
        return info.suite, info.task, info.method, info.seed, info.run_id

    return sorted(kept.values(), key=place)


def _merged(folders: Folders) -> pa.Table:
    return pa.concat_tables(rows for _, rows in _load(folders, keep_rows=True)).combine_chunks()

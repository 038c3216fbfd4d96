"""Parquet files, and the Arrow tables that ``datasets`` keeps."""

import json
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from zobench.errors import UsageError
from zobench.tasks import limits
from zobench.tasks.readers.records import follow
from zobench.tasks.readers.table import DataTable, Wanted, find_columns, require_row_count
from zobench.tasks.reward import WHOLE_ROW
from zobench.tasks.text import read_bytes, require_size


def read_parquet(path: Path, wanted: Wanted) -> DataTable:
    try:
        file = pq.ParquetFile(pa.BufferReader(read_bytes(path)))
        require_row_count(file.metadata.num_rows, str(path))
        return read_arrow(_expanded(file, path), str(path), wanted)
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise UsageError(f"{path} is not a readable parquet file: {error}") from None


def _expanded(file: pq.ParquetFile, path: Path) -> pa.Table:
    """A repeated value is stored once, so the file's own sizes do not bound what it becomes."""
    groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
    require_size(sum(group.total_byte_size for group in groups), path)
    columns = [group.column(index) for group in groups for index in range(group.num_columns)]
    if sum(column.num_values for column in columns) > limits.MAX_CELLS:
        raise UsageError(f"{path} has over {limits.MAX_CELLS:,} values. Save a part of it.")
    largest = max([1, *(group.total_byte_size for group in groups)])
    batches, size = [], 0
    rows = min(max(limits.MAX_FILE_BYTES // 4 // largest, 64), 65536)
    for batch in file.iter_batches(rows, use_threads=False):
        require_size(size := size + batch.nbytes, path)
        batches.append(batch)
    return pa.Table.from_batches(batches, file.schema_arrow)


def read_arrow(arrow: pa.Table, name: str, wanted: Wanted) -> DataTable:
    require_row_count(arrow.num_rows, name)
    paths = [path for column in arrow.schema for path in _paths(column)]
    table = DataTable(name, {}, range(1, arrow.num_rows + 1), unit="row", has_lists=True)
    for field, position in find_columns(wanted, [".".join(p) for p in paths], name).items():
        column, *inner = paths[position]
        if pa.types.is_dictionary(arrow[column].type):  # each text once, and not for every row
            values = [
                None if index is None else texts[index]
                for chunk in arrow[column].chunks
                for texts in [chunk.dictionary.to_pylist()]
                for index in chunk.indices.to_pylist()
            ]
        else:
            values = arrow[column].to_pylist()
        table.columns[field] = [follow(v, tuple(inner)) for v in values] if inner else values
        if names := _class_names(arrow.schema, column):
            table.label_names[field] = names
    if WHOLE_ROW in wanted:
        table.columns[WHOLE_ROW] = arrow.to_pylist()
    return table


def _paths(column: pa.Field) -> Iterator[tuple[str, ...]]:
    yield (column.name,)
    kind = getattr(column.type, "value_type", column.type)
    for inner in kind if pa.types.is_struct(kind) else ():
        yield from ((column.name, *path) for path in _paths(inner))


def _class_names(schema: pa.Schema, column: str) -> list[str]:
    """The names of a ``ClassLabel``, which ``datasets`` stores beside the integers."""
    try:
        return list(
            json.loads(schema.metadata[b"huggingface"])["info"]["features"][column]["names"]
        )
    except (KeyError, TypeError, ValueError):
        return []

"""Choosing the reader for a file."""

import importlib.util
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from zobench.errors import UsageError
from zobench.tasks.readers.delimited import read_delimited
from zobench.tasks.readers.records import read_json, read_records, trec_records
from zobench.tasks.readers.table import DataTable, Wanted
from zobench.tasks.spec import DataSpec
from zobench.tasks.text import decode, read_bytes

_JSON = (".json", ".jsonl", ".ndjson")
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
EXTENSIONS = (".csv", ".tsv", ".tab", ".txt", *_JSON, ".parquet", ".label", *WORKBOOKS)


def stem_and_extension(path: Path) -> tuple[str, str]:
    """In lower case, and ignoring a final ``.gz``."""
    plain = Path(path.name.lower().removesuffix(".gz"))
    return plain.stem, plain.suffix


def read_file(path: Path, wanted: Wanted, options: DataSpec) -> DataTable:
    with within_limits(path):
        return _read(path, wanted, options)


@contextmanager
def within_limits(path: Path) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise UsageError(f"{path} is nested too deeply. Save its rows as a flat table.") from None
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # which frees what was read
        raise UsageError(
            f"{path} does not fit in the memory that is left. A run samples a few thousand rows, "
            "so save a part of the file."
        ) from None


def _read(path: Path, wanted: Wanted, options: DataSpec) -> DataTable:
    name, extension = str(path), stem_and_extension(path)[1]
    if extension in WORKBOOKS:
        if importlib.util.find_spec("python_calamine") is None:
            raise UsageError(f"{path} is a workbook: pip install python-calamine, or save as CSV.")
        from zobench.tasks.readers.workbook import read_workbook

        return read_workbook(path, wanted, options)
    if extension == ".parquet":
        from zobench.tasks.readers.arrow import read_parquet  # pyarrow is slow to import

        return read_parquet(path, wanted)
    content = read_bytes(path)
    if extension not in EXTENSIONS:
        raise UsageError(
            f"{name} is not of a type that zobench reads. Save it as one of "
            f"{', '.join(EXTENSIONS)}; text files may be gzipped."
        )
    if path.name.startswith("train_5500.label") and not options.encoding:
        content = content.replace(b"\xf0", "ð".encode())  # TREC is published with this stray byte
    text = decode(content, name, options.encoding)
    del content
    if not text or text.isspace():
        raise UsageError(f"{name} is empty. It needs at least one row.")
    if extension == ".label":
        return read_records(trec_records(text, name), name, wanted, unit="line")
    if extension in _JSON or (extension == ".txt" and re.match(r'[\s\[]*\{\s*"', text)):
        return read_json(text, name, wanted)
    return read_delimited(text, name, wanted, options)

"""Small files that would become huge, or are nested without end."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from zobench import UsageError
from zobench.suites.reading import load_suite
from zobench.tasks import limits
from zobench.tasks.source import load_source
from zobench.tasks.spec import TaskSpec

LONG = "word " * 6000


def refusal(path):
    keys = {"template": "{text}", "label_words": ["a", "b"], "data": {"train": str(path)}}
    with pytest.raises(UsageError) as caught:
        load_source(TaskSpec(name="t", kind="causal", **keys))
    assert "\n" not in str(caught.value) and path.name in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("is_categorical", [False, True])
def test_one_long_text_in_every_row_of_a_parquet_file(is_categorical, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**22)
    texts = pa.array([LONG] * 1000)
    columns = {"text": texts.dictionary_encode() if is_categorical else texts, "label": [0] * 1000}
    pq.write_table(pa.table(columns), tmp_path / "rows.parquet")
    assert "limit of 4 MiB" in refusal(tmp_path / "rows.parquet")


def test_a_workbook_that_needs_more_memory_than_it_may_take(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 2**28)
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["text", "label"])
        sheet.write(1_000_000, 90, "stray")
    assert "1,000,001 rows by 91 columns" in refusal(tmp_path / "book.xlsx")


@pytest.mark.parametrize("depth", [900, 5000, 100_000])
def test_deep_nesting(depth, tmp_path):
    nested = "[" * depth + "]" * depth
    (tmp_path / "rows.jsonl").write_text(f'{{"text": {nested}, "label": {json.dumps("a")}}}\n' * 2)
    refusal(tmp_path / "rows.jsonl")
    (tmp_path / "suite.toml").write_text(f'extends = "quick"\nlr = {nested}\n')
    with pytest.raises(UsageError):
        load_suite(tmp_path / "suite.toml")

"""The same rows, saved in the ways that people save them; and files that must be refused."""

import csv
import gzip
import io
import json
import re
import tracemalloc

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.tasks.helpers import load_file, pairs, write
from zobench.errors import UsageError
from zobench.tasks import limits
from zobench.tasks.text import decode, read_text

ROWS = [("Café, “très” bon", 1), ('"So" bad; really', 0), ("NA", 0), ("null", 1), ("007", 1)]
RECORDS = [{"text": text, "label": label} for text, label in ROWS]
FRAME = pd.DataFrame(RECORDS)


def table(rows=ROWS, header=("text", "label"), **dialect):
    out = io.StringIO()
    csv.writer(out, lineterminator="\n", **dialect).writerows([header, *rows])
    return out.getvalue()


CSV = table()
SAVED = {
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.txt": table(delimiter="\t").encode("utf-16"),
    "unmarked-utf16.csv": CSV.encode("utf-16-le"),
    "utf32.csv": CSV.encode("utf-32"),
    "windows.CSV": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "mac.csv": CSV.replace("\n", "\r").replace("é", "e\u0301"),
    "semicolons.csv": "sep=;\n" + table(delimiter=";"),
    "all-quoted.tsv": table(delimiter="\t", quoting=csv.QUOTE_ALL),
    "raw.tsv": "text\tlabel\n" + "".join(f"{text}\t{label}\n" for text, label in ROWS),
    "title.csv": 'Reviews, "May\nlabel\n\n' + table(header=(" Text ", "LABEL ")),
    "gaps.csv": CSV.replace("\n", ",\n \n") + ",,\n",
    "padded.csv": "label, text\n" + re.sub(r"(?m)^(.*),(\d)$", r"\2, \1", CSV.split("\n", 1)[1]),
    "names.csv": table([(text, [" Negative", "POSITIVE"][label]) for text, label in ROWS]),
    "floats.csv": table([(text, f"{label}.0") for text, label in ROWS]),
    "index.csv": FRAME.to_csv(),
    "a.csv.gz": gzip.compress(CSV.encode()),
    "a.jsonl": RECORDS,
    "a.jsonl.gz": gzip.compress(FRAME.to_json(orient="records", lines=True).encode()),
    "lines.json": RECORDS,
    "array.jsonl": json.dumps(RECORDS, indent=1),
    "lists.json": json.dumps(FRAME.to_dict("list")),
    **{f"{orient}.json": FRAME.to_json(orient=orient) for orient in ("columns", "split", "table")},
    "a.parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_rows(tmp_path, name):
    source = load_file(write(tmp_path / "other folder" / name, SAVED[name]))
    assert pairs(source) == ROWS
    assert source.fingerprint == load_file(write(tmp_path / "clean.csv", CSV)).fingerprint


TEXTS = st.text('ab ,;"\t\n\u2028é|', min_size=1, max_size=8).map(str.strip).filter(bool)


@settings(max_examples=80)
@given(
    st.lists(st.tuples(TEXTS, st.integers(0, 1)), min_size=1, max_size=4),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_a_csv_writer_wrote_is_read_back(tmp_path_factory, rows, delimiter, encoding):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    assert pairs(load_file(write(path, table(rows, delimiter=delimiter).encode(encoding)))) == rows


@settings(max_examples=60)
@given(
    st.sampled_from(["a.csv", "a.tsv", "a.json", "a.label", "a.parquet"]),
    st.lists(st.sampled_from([*b'{}[]",:\t\n1\0\xff ', b'"text"', b'"label"', b"text,label\n"])),
)
def test_any_bytes_are_read_or_refused(tmp_path_factory, name, parts):
    content = b"".join(bytes([part]) if isinstance(part, int) else part for part in parts)
    try:
        assert pairs(load_file(write(tmp_path_factory.getbasetemp() / name, content)))
    except UsageError as error:
        assert name in str(error)


@pytest.mark.parametrize(
    "texts",
    [['"Open', 'close"'], ['"Whole."', "plain"], ['"Never closed', "x"], ['"A, b"', 'say "hi"']],
)
def test_unescaped_quotes_in_a_tsv_are_text(tmp_path, texts):
    content = "text\tlabel\n" + "".join(f"{text}\t1\n" for text in texts)
    assert pairs(load_file(write(tmp_path / "a.tsv", content))) == [(text, 1) for text in texts]


def test_excel_quotes_commas_in_a_tsv_and_the_option_overrides(tmp_path):
    path = write(tmp_path / "a.tsv", 'text\tlabel\n"a, b"\t1\n')
    assert pairs(load_file(path)) == [("a, b", 1)]
    assert pairs(load_file(path, {"quoted": False})) == [('"a, b"', 1)]


def test_options_for_what_cannot_be_detected(tmp_path):
    path = write(tmp_path / "a.csv", "1^Привет, мир\n".encode("cp1251"))
    options = {"encoding": "cp1251", "delimiter": "^", "column_names": ["label", "text"]}
    assert pairs(load_file(path, options)) == [("Привет, мир", 1)]


@pytest.mark.parametrize("text", ["„groß“", "«\xa0été\xa0»", "informação…”", "it’s 5 €", "años"])
def test_a_code_page_is_read_only_once_it_is_named(text):
    content = f"{text}\r\n".encode("cp1252")
    with pytest.raises(UsageError, match="cp1252"):
        decode(content, "a.csv")
    assert decode(content, "a.csv", "cp1252") == f"{text}\n"


HEAD = "text,label\nfine,1\n"
REFUSED = [
    ("a.csv", HEAD + "x,neutral\n", "line 3: unknown label 'neutral'"),
    ("a.csv", HEAD + '"two\nlines",1\nx,2\n', "line 5: unknown label '2'"),
    ("a.csv", HEAD + "x,\n", "line 3: the label is missing"),
    ("a.csv", HEAD + " ,1\n", "line 3: column 'text' is empty"),
    ("a.csv", "label,text\n1,good, really\n", "line 2: the row has 3 cell(s)"),
    ("a.csv", HEAD + "cut\n", "line 3: the row has 1 cell(s)"),
    ("a.csv", HEAD + '"open,1\nx,0\n', "line 3: a quoted cell is not closed"),
    ("a.csv", "Title\nreview,label\nx,1\n", "line 2: there is no column 'text'; found 'review'"),
    ("a.csv", "text,label,label\nx,1,0\n", "2 columns are called 'label'"),
    ("a.csv", "fine,1\nbad,0\n", "data.column_names"),
    ("a.csv", "text,label\n", "has no labelled rows"),
    ("a.csv", " \n", "is empty"),
    ("a.csv", (HEAD + "Привет,1\n").encode("cp1251"), "line 3: this is not utf-8"),
    ("a.csv", (HEAD + "może,1\n").encode("cp1250"), "data.encoding"),
    ("a.csv", (HEAD + "é,1\n").encode() + b"\xe9,1\n", "line 4: this is not utf-8"),
    ("a.csv", b"PK\x03\x04\x14\x00\xb5", "Unpack it"),
    ("a.docx", b"PK\x03\x04...", "not of a type"),
    ("a.xlsx", b"PK\x03\x04...", "not a readable workbook"),
    ("a.xlsx", CSV, "rename it to .csv"),
    ("a.csv.gz", gzip.compress(CSV.encode())[:-9], "damaged gzip"),
    ("a.parquet", CSV, "not a readable parquet"),
    ("a.jsonl", '{"text": "a", "label": 1}\n{"text": "b",}\n', "line 2: not valid JSON"),
    ("a.jsonl", [RECORDS[0], {"text": None, "label": 1}], "line 2: column 'text' has no value"),
    ("a.jsonl", [RECORDS[0], {"label": 1}], "line 2: there is no column 'text'"),
    ("a.jsonl", [{"text": ["a"], "label": 1}], "line 1: column 'text' holds ['a']"),
    ("a.jsonl", [{"text": "\ud83d", "label": 1}], "half of a character"),
    ("a.jsonl", [{"text": "a", "label": True}], "unknown label 'True'"),
    ("a.json", "[1]", "record 1: expected an object"),
    ("a.json", "[" * 200_000, "nested too deeply"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_a_bad_file_is_refused_with_place_and_cause(tmp_path, name, content, message):
    with pytest.raises(UsageError, match=f"{re.escape(name)}.*{re.escape(message)}"):
        load_file(write(tmp_path / name, content))


@pytest.mark.parametrize("name", ["a.csv.gz", "a.jsonl", "a.parquet"])
@pytest.mark.parametrize(
    ("limit", "value"), [("MAX_FILE_BYTES", 60), ("MAX_ROWS", 4), ("MAX_TEXT_CHARACTERS", 12)]
)
def test_limits(tmp_path, monkeypatch, name, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(UsageError, match="the limit of"):
        load_file(write(tmp_path / name, SAVED[name]))


def test_the_size_limit_applies_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(UsageError, match="the limit of"):
        read_text(write(tmp_path / "a.gz", gzip.compress(b" " * 5000)))


def test_an_oversized_gzip_is_refused_without_being_held(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 32 << 20)
    path = write(tmp_path / "a.csv.gz", gzip.compress(b" " * (1 << 20)) * 40)
    tracemalloc.start()
    try:
        with pytest.raises(UsageError, match="the limit of 32 MiB"):
            load_file(path)
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


def test_running_out_of_memory_names_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("zobench.tasks.readers.formats.decode", lambda *_: bytearray(1 << 60))
    with pytest.raises(UsageError, match=r"a\.csv does not fit in the memory"):
        load_file(write(tmp_path / "a.csv", CSV))


@pytest.mark.parametrize("others", [0, 8])
@pytest.mark.parametrize(
    ("header", "lines"),
    [
        ("text,label", '"open,1\nlost,0\nsix feet 2",1'),
        ("text,label", '"open,1\nshut",0'),
        ("label;text", '1;"open\n\n0;lost\n1;shut"'),
        ('"text"\t"label"', '"open\t1\nlost\t0\nshut"\t1'),
    ],
)
def test_a_stray_quote_that_swallows_rows_is_refused(tmp_path, header, lines, others):
    row = re.sub(r'"', "", header).replace("text", "row {0}").replace("label", "{1}")
    rest = "".join(row.format(number, number % 2) + "\n" for number in range(others))
    path = write(tmp_path / "a.csv", f"{header}\n{lines}\n{rest}")
    with pytest.raises(UsageError, match=r"a\.csv, line 2: a quoted cell runs on to line"):
        load_file(path)


@pytest.mark.parametrize("text", ["Two\nlines", "Good, and cheap\nGo", "Hi,\n\nyes, no, so\nBye"])
def test_a_text_of_several_lines_is_not_reported(tmp_path, text):
    source = load_file(write(tmp_path / "a.csv", table([(text, 1), *ROWS])))
    assert not any("quoted cell" in warning for warning in source.warnings)


def test_a_long_text_is_read(tmp_path):
    rows = [("word " * 100_000 + "end", 1)]
    assert pairs(load_file(write(tmp_path / "a.csv", table(rows)))) == rows


def test_numbers_that_are_names_are_not_positions(tmp_path):
    path = write(tmp_path / "a.csv", "text,label\na,1\nb,2\n")
    assert pairs(load_file(path, labels=[1, 2])) == [("a", 0), ("b", 1)]
    with pytest.raises(UsageError, match="unknown label '0'"):
        load_file(write(path, "text,label\na,0\n"), labels=[1, 2])


def test_stored_class_names_outrank_the_declared_order(tmp_path):
    features = {"info": {"features": {"label": {"names": ["Positive", "Negative"]}}}}
    stored = pa.table({"text": ["a"], "label": [0]}, metadata={"huggingface": json.dumps(features)})
    pq.write_table(stored, tmp_path / "a.parquet")
    assert pairs(load_file(tmp_path / "a.parquet")) == [("a", 1)]


@pytest.mark.parametrize(
    ("cell", "answers"),
    [
        ("1.50", ("1.50",)),
        ('["a", "b"]', ("a", "b")),
        ("['a', \"b's\"]", ("a", "b's")),
        ("['a' 'b']", ("a", "b")),
        ("[sic]", ("[sic]",)),
    ],
)
def test_answers_in_a_cell(tmp_path, cell, answers):
    path = write(tmp_path / "a.csv", table([("q", cell)], header=("text", "gold")))
    keys = {"template": "{text}", "answer_column": "gold", "labels": [], "label_words": []}

    def read(path, **more):
        return load_file(path, kind="causal", **keys, **more).splits.train[0]["gold"]

    assert read(path, answer_lists=True) == answers and read(path, answer_lists=False) == (cell,)
    assert read(write(tmp_path / "a.jsonl", [{"text": "q", "gold": cell}])) == (cell,)
    if answers != (cell,):
        with pytest.raises(UsageError, match=r"line 2: .* answer_lists = true"):
            read(path)

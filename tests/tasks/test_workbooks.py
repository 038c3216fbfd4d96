"""Workbooks, saved in the ways that people save them, read as the clean CSV does."""

import datetime
import re

import openpyxl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

from tests.tasks.helpers import REVIEWS, declare, load_file, pairs, write
from tests.tasks.test_files import CSV, FRAME, ROWS
from zobench.errors import UsageError
from zobench.tasks import limits
from zobench.tasks.source import load_source

HEADER = ("text", "label")
TABLE = [HEADER, *ROWS]


def saved(path, sheets=None, edit=lambda book: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in (sheets or {"Sheet1": TABLE}).items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    edit(book)
    book.save(path)
    return path


def titled(path):
    rows = [("Reviews of May",), ("label",), (), (" Text ", "LABEL"), *ROWS]
    saved(path, {"May": rows}, lambda book: book.active.merge_cells("A1:B1"))


def away_from_the_corner(path):
    saved(path, edit=lambda book: book.active.move_range("A1:B6", rows=60, cols=3))


def with_gaps_and_notes(path):
    rows = [("id", *HEADER, None, "note")]
    rows += [line for at, row in enumerate(ROWS) for line in ((at, *row, None, "=1/0"), (" ",))]
    saved(path, {"a": rows}, lambda book: setattr(book.active["F900"], "number_format", "0.0"))


def among_other_sheets(path):
    sheets = {"Read me": [("About this file",)], "Empty": [], "Old": TABLE[:2], "Data": TABLE}
    saved(path, sheets, lambda book: setattr(book["Old"], "sheet_state", "hidden"))


def with_rich_text(path):
    def embolden(book):
        book.active["A2"] = CellRichText("Café, ", TextBlock(InlineFont(b=True), "“très”"), " bon")

    saved(path, edit=embolden)


def with_formulas(path, **options):
    with xlsxwriter.Workbook(path, options) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER)
        for number, (text, label) in enumerate(ROWS, 1):
            sheet.write_string(number, 0, text)
            sheet.write_formula(number, 1, f"=1*{label}", None, label)
        sheet.autofilter(0, 0, len(ROWS), 1)


WAYS = {
    "plain": saved,
    "titled": titled,
    "away from the corner": away_from_the_corner,
    "gaps and notes": with_gaps_and_notes,
    "among other sheets": among_other_sheets,
    "rich text": with_rich_text,
    "formulas": with_formulas,
    "inline strings": lambda path: with_formulas(path, constant_memory=True),
    "labels as text": lambda path: saved(path, {"a": [HEADER, *((t, f"{n} ") for t, n in ROWS)]}),
    "merged labels": lambda path: saved(path, edit=lambda book: book.active.merge_cells("B3:B4")),
    "pandas": lambda path: FRAME.to_excel(path),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_rows_of_the_csv(tmp_path, way):
    WAYS[way](tmp_path / "a.xlsx")
    source, clean = load_file(tmp_path / "a.xlsx"), load_file(write(tmp_path / "a.csv", CSV))
    assert pairs(source) == ROWS
    assert (source.fingerprint, source.warnings) == (clean.fingerprint, clean.warnings)


def test_a_sheet_is_chosen_by_name_or_position_and_never_guessed(tmp_path):
    path = saved(tmp_path / "a.xlsx", {"Train": TABLE, "2024": TABLE[:3]})
    for sheet, rows in (("train", ROWS), (2, ROWS[:2]), (2024, ROWS[:2])):
        assert pairs(load_file(path, {"sheet": sheet})) == rows
    with pytest.raises(UsageError, match=r"sheets 'Train', '2024'.*data\.sheet"):
        load_file(path)
    with pytest.raises(UsageError, match=r"no sheet 'Test'\. Give one of 'Train', '2024'"):
        load_file(path, {"sheet": "Test"})


def test_the_held_out_rows_may_be_another_sheet(tmp_path):
    path = saved(tmp_path / "a.xlsx", {"Train": TABLE, "Test": TABLE[:3]})
    splits = load_file(path, {"sheet": "Train", "validation_sheet": "Test"}).splits
    assert (len(splits.train), len(splits.held_out)) == (5, 2)


def test_a_sheet_without_a_header(tmp_path):
    path = saved(tmp_path / "a.xlsx", {"a": ROWS})
    assert pairs(load_file(path, {"column_names": HEADER})) == ROWS


def test_values_are_read_as_a_csv_would_hold_them(tmp_path):
    cells = [1984, 0.1 + 0.2, True, datetime.date(2024, 3, 1), "two\nlines"]
    source = load_file(saved(tmp_path / "a.xlsx", {"a": [HEADER, *((c, 1) for c in cells)]}))
    assert [text for text, _ in pairs(source)] == ["1984", "0.3", "TRUE", "2024-03-01", cells[-1]]
    assert "row 3: column 'text' holds a date or a fraction" in source.warnings[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("Title",), HEADER, ("a", 1), ("b", "maybe")], "sheet 'a', row 4: unknown label 'maybe'"),
        ([HEADER, ("a", "=0+1")], "row 2: the label is missing"),
        ([HEADER, ("#N/A", 1)], "row 2: column 'text' is empty"),
        ([("review", "label"), ("a", 1)], "row 1: there is no column 'text'; found 'review'"),
        ([HEADER], "has no labelled rows"),
        ([], "is empty"),
    ],
)
def test_a_bad_sheet_is_refused_with_place_and_cause(tmp_path, rows, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        load_file(saved(tmp_path / "a.xlsx", {"a": rows}))


def test_a_workbook_too_large_to_hold_is_refused(tmp_path, monkeypatch):
    path = saved(tmp_path / "a.xlsx", edit=lambda book: book.active.cell(2**20, 2**14, "stray"))
    with pytest.raises(UsageError, match="1,048,576 rows by 16,384 columns"):
        load_file(path)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 20_000)
    with pytest.raises(UsageError, match="the limit of"):
        load_file(saved(path, {"a": [HEADER, ("a" * 30_000, 1)]}))


def test_a_data_folder_takes_workbooks_but_prefers_what_was_saved_from_them(tmp_path):
    write(tmp_path / "mine" / "train.csv", CSV)
    for name in ("train", "validation"):
        saved(tmp_path / "mine" / f"{name}.xlsx", {"a": TABLE[:3]})
    splits = load_source(declare(**REVIEWS), tmp_path).splits
    assert (len(splits.train), len(splits.held_out)) == (5, 2)


@given(st.floats(0, 1, exclude_max=True), st.binary(min_size=1, max_size=4))
def test_a_damaged_workbook_is_read_or_refused(tmp_path_factory, place, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.xlsx"
    content = bytearray(saved(path).read_bytes())
    start = int(place * len(content))
    content[start : start + len(damage)] = damage
    try:
        assert pairs(load_file(write(path, bytes(content)))) == ROWS
    except UsageError as error:
        assert "damaged.xlsx" in str(error)

import math
import pickle
import shutil
import subprocess
import sys
from dataclasses import asdict

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.results.factories import curve, info, write_scores
from zobench.errors import UsageError
from zobench.results.api import table
from zobench.results.schema import Evaluation
from zobench.results.store import (
    DamagedFileError,
    NewerFormatError,
    load_results,
    pack,
    read_run,
    run_path,
    write_run,
)


def replace_column(path, name, value):
    rows = pq.read_table(path)
    column = pa.array([value] * len(rows))
    pq.write_table(rows.set_column(rows.schema.get_field_index(name), name, column), path)


@settings(max_examples=15)
@given(name=st.text(), losses=st.lists(st.floats(), max_size=5), seed=st.integers(0, 2**63 - 1))
def test_a_run_comes_back_as_written(tmp_path_factory, name, losses, seed):
    out = tmp_path_factory.mktemp("out")
    run = info(name, seed=seed, limit=1.5, config={name: [1, {"b": None}]}, warnings=[name])
    rows = [Evaluation(i, dev_loss=v, diagnostics={"h_min": v}) for i, v in enumerate(losses)]
    path = write_run(out, run, rows)
    assert path == run_path(out, run.run_id) == out / "runs" / f"{run.run_id}.parquet"
    read, evaluations = read_run(path)
    assert repr(asdict(read)) == repr(asdict(run))  # repr, because NaN != NaN
    assert repr(evaluations) == repr(rows)


def test_pandas_reads_one_tidy_frame_of_small_files(tmp_path):
    write_scores(tmp_path, "mezo", [0.7, "failed"])
    frame = pd.read_parquet(tmp_path / "runs").sort_values(["seed", "step"])
    assert frame.status.tolist() == ["done", "done", "failed"]
    assert frame.step.dtype == "int64" and (frame.format_version == 4).all()
    assert frame.test_score.tolist() == pytest.approx([0.5, 0.7, math.nan], nan_ok=True)
    assert all(path.stat().st_size < 8000 for path in (tmp_path / "runs").iterdir())


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "foreign": lambda path: pq.write_table(pa.table({"x": [1]}), path),
    "column lost": lambda path: pq.write_table(pq.read_table(path).drop_columns("seed"), path),
    "wrong type": lambda path: replace_column(path, "seed", "one"),
    "null": lambda path: replace_column(path, "task", None),
    "not JSON": lambda path: replace_column(path, "protocol", "{"),
    "not a dict": lambda path: replace_column(path, "protocol", "[]"),
    "bad diagnostics": lambda path: replace_column(path, "diagnostics", "{h_min"),
    "bad status": lambda path: replace_column(path, "status", "fine"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_named_and_skipped(tmp_path, caplog, damage):
    path = write_run(tmp_path, info(seed=9), curve([0.5, 0.6]))
    DAMAGE[damage](path)
    with pytest.raises(DamagedFileError, match=path.name) as raised:
        read_run(path)
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)
    with pytest.raises(UsageError, match="No readable result"):
        load_results([tmp_path])
    caplog.clear()
    write_scores(tmp_path, "mezo", [0.7, 0.8])
    assert set(load_results([tmp_path]).seed) == {1, 2}
    assert caplog.text.count(path.name) == 1


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    path = write_run(tmp_path, info(), curve([0.5, 0.6, 0.7]))
    whole, expected = path.read_bytes(), repr(read_run(path))
    for position in range(len(whole) - 1, 0, -23):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            found = repr(read_run(path))
        except DamagedFileError:
            continue
        assert found == expected


def test_a_footer_that_lost_rows_is_refused(tmp_path):
    path = write_run(tmp_path, info(), curve([0.5, 0.6, 0.7]))
    # In the footer's encoding this is the row group's count of 3 rows, then the next field.
    head, found, tail = path.read_bytes().rpartition(b"\x16\x06\x26")
    assert found
    path.write_bytes(head + b"\x16\x02\x26" + tail)
    with pytest.raises(DamagedFileError, match="rows are missing"):
        read_run(path)


def test_a_newer_format_is_refused_by_name_whatever_its_columns(tmp_path):
    write_scores(tmp_path, "mezo", [0.7])
    pq.write_table(pa.table({"format_version": [7]}), tmp_path / "runs" / "later.parquet")
    with pytest.raises(NewerFormatError, match=r"later\.parquet has result format 7.*format 4"):
        load_results([tmp_path])


def test_folders_and_packed_files_merge_and_count_a_run_once(tmp_path):
    a, b = tmp_path / "a", tmp_path / "b[1]"
    write_scores(a, "mezo", [0.7, 0.8])
    write_scores(b, "mezo", [0.7, 0.8, 0.9, "failed"])
    (b / "runs" / "._twin.parquet").write_bytes(b"\0")
    packed = pack([a, b], tmp_path / "all.parquet")
    expected = load_results(b)
    assert len(expected) == 7
    for sources in ([a, b], [b / "runs", a], [packed], [packed, a, packed], [tmp_path]):
        pd.testing.assert_frame_equal(load_results(sources), expected)
    assert table([packed]) == table([b])
    with pytest.raises(DamagedFileError, match="4 runs"):
        read_run(packed)


def test_results_shuffled_and_saved_by_pandas_still_load(tmp_path):
    write_scores(tmp_path / "a", "mezo", [0.7, 0.8, "failed"])
    load_results(tmp_path / "a").sample(frac=1, random_state=0).to_parquet(tmp_path / "b.parquet")
    assert table(tmp_path / "b.parquet") == table(tmp_path / "a")


def test_a_retry_replaces_a_failure_in_either_order(tmp_path):
    write_run(tmp_path / "a", info(run_id="x", status="failed"), [])
    write_run(tmp_path / "b", info(run_id="x"), curve([0.5, 0.6]))
    for names in ("ab", "ba"):
        assert set(load_results([tmp_path / name for name in names]).status) == {"done"}


def test_missing_and_empty_folders_say_what_to_give(tmp_path):
    with pytest.raises(UsageError, match="does not exist"):
        load_results([tmp_path / "nowhere"])
    write_scores(tmp_path / "quick", "mezo", [0.7])
    with pytest.raises(UsageError, match=r"holds no results.*Did you mean .*quick"):
        load_results([tmp_path])
    shutil.rmtree(tmp_path / "quick")
    with pytest.raises(UsageError, match="holds no results"):
        load_results([tmp_path])


def test_a_table_imports_neither_torch_nor_matplotlib(tmp_path, pytestconfig):
    write_scores(tmp_path, "mezo", [0.7, 0.8])
    script = (
        "import sys; from zobench.results.api import table;"
        "table(sys.argv[1], against='baselines/published.csv');"
        "assert not {'torch', 'matplotlib', 'datasets'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=pytestconfig.rootpath, check=True)


def test_format_1_reads_with_defaults_also_beside_format_2(tmp_path, pytestconfig):
    from zobench.results.store import runs_of

    old = pytestconfig.rootpath / "tests" / "fixtures" / "format-1"
    write_run(tmp_path, info(train_rows=7), curve([0.5, 0.6], test_loss=0.25))
    joined = pd.concat([pd.read_parquet(folder / "runs") for folder in (old, tmp_path)])
    for frame in (load_results([old, tmp_path]), joined):
        found = {run.info.suite: run for run in runs_of(frame)}
        assert (found["demo"].info.train_rows, found["demo"].last("test_loss")) == (7, 0.25)
        assert (found["quadratic"].info.train_rows, found["quadratic"].info.tuning) == (0, {})
        assert math.isnan(found["quadratic"].last("test_loss"))

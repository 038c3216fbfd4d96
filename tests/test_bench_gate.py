"""The gate's judgement. Timing itself is never part of a test."""

import json
import math
import runpy
from pathlib import Path

import pytest

GATE = runpy.run_path(str(Path(__file__).parents[1] / ".ci" / "bench_gate.py"))
BASE = {"a.time_step": 1.0, "a.track_forwards": 4}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"a.time_step": 1.3, "a.track_forwards": 3}, []),
        ({"a.time_step": 2.0}, ["WORSE  a.time_step: 1 -> 2"]),
        ({"a.track_forwards": 5}, ["WORSE  a.track_forwards: 4 -> 5"]),
        ({"a.time_new": 9.0}, ["BLIND  a.time_new: the base cannot run it"]),
        ({"a.time_new": math.nan}, ["BROKEN a.time_new"]),
    ],
)
def test_verdicts(change, expected):
    assert GATE["verdicts"](BASE, BASE | change) == expected


@pytest.mark.parametrize(
    ("pairs", "expected"),
    [
        # The machine was fast for the base alone, at first and once more.
        ([(1.6, 1.6), (1.0, 1.6), (1.6, 1.7), (1.7, 1.6)], []),
        # Slow spells hit our side thrice, but once it was as fast as the base.
        ([(1, 1.6), (1, 1.6), (1.6, 1.05)], []),
        # A true regression, which a slow spell of the base hides twice.
        ([(2, 2), (1, 2), (2, 2), (1, 2), (1.5, 3)], ["WORSE  a.time_step: 1.5 -> 3"]),
        ([(1, 2)] * 3, ["WORSE  a.time_step: 1 -> 2"]),
        ([(math.nan, 2)] * 3, ["WORSE  a.time_step: 1 -> 2"]),
        ([(1, math.nan)], ["BROKEN a.time_step"]),
    ],
)
def test_most_pairs_of_reruns_decide_a_slower_timing(pairs, expected):
    base, head, left = dict(BASE), BASE | {"a.time_step": 1.6}, list(pairs)
    GATE["settle"](base, head, lambda names: [dict.fromkeys(names, t) for t in left.pop(0)])
    assert GATE["verdicts"](base, head) == expected and not left


def test_a_count_gets_no_second_chance():
    base, head = dict(BASE), BASE | {"a.track_forwards": 5}
    GATE["settle"](base, head, lambda names: (BASE, BASE))
    assert GATE["verdicts"](base, head) == ["WORSE  a.track_forwards: 4 -> 5"]


def test_a_base_that_cannot_import_the_benchmarks_is_a_failure():
    for base in ({}, dict.fromkeys(BASE, math.nan)):
        assert [line[:5] for line in GATE["verdicts"](base, BASE)] == ["BLIND"] * 2


def test_a_recorded_change_goes_through_up_to_its_factor_and_only_once():
    text = """change = [
        { benchmarks = "a.t*", factor = 2.5, reason = "A third pass." },
        { benchmarks = "b.*", new = true, reason = "A new method." },
    ]"""
    head = {"a.time_step": 2.4, "a.track_forwards": 6, "b.time_new": 1.0}
    changes = GATE["changes_since"](text, "")
    assert GATE["verdicts"](BASE, head, changes) == []
    assert len(GATE["verdicts"](BASE, head | {"a.time_step": 2.6}, changes)) == 1
    assert len(GATE["verdicts"](BASE, head, GATE["changes_since"](text, text))) == 3
    with pytest.raises(SystemExit, match="needs benchmarks and a reason"):
        GATE["changes_since"]('change = [{ benchmarks = "*", factor = 9 }]', "")


def test_no_results_is_a_failure():
    assert GATE["verdicts"](BASE, {}) == ["BROKEN the suite gave no results"]


def test_reads_best_samples_counts_and_failures(tmp_path):
    results = {
        "a.time_step": [[2.0, None], [["'x'", "'y'"]], [[3.0, 1.0, 2.0], None]],
        "a.track_bytes": [[8, 9], [["'x'", "'y'"]]],
    }
    (tmp_path / "machine").mkdir()
    stored = {"result_columns": ["result", "params", "samples"], "results": results}
    (tmp_path / "machine" / "abc-existing-py.json").write_text(json.dumps(stored))
    figures = GATE["read_figures"](tmp_path, None)
    assert math.isnan(figures.pop("a.time_step('y')"))
    assert figures == {"a.time_step('x')": 1.0, "a.track_bytes('x')": 8, "a.track_bytes('y')": 9}

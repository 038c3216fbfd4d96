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
        ({"a.time_step": 1.3, "a.time_new": 9.0, "a.track_forwards": 3}, []),
        ({"a.time_step": 2.0}, ["WORSE  a.time_step: 1 -> 2"]),
        ({"a.track_forwards": 5}, ["WORSE  a.track_forwards: 4 -> 5"]),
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
        # A true regression, which a slow spell of the base hides twice.
        ([(2, 2), (1, 2), (2, 2), (1, 2), (1.5, 3)], ["WORSE  a.time_step: 1.5 -> 3"]),
        ([(1, 2)] * 3, ["WORSE  a.time_step: 1 -> 2"]),
        ([(math.nan, 2)] * 3, ["WORSE  a.time_step: 1 -> 2"]),
        ([(1, math.nan)] * 3, ["BROKEN a.time_step"]),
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

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from studies.verdict_simulation import false_behind_rate, power
from zobench.results.analysis.verdicts import LOOKS, _hommel, judge


def verdicts(rows, margin=0.0, **options):
    return [each.verdict for each in judge([dict(enumerate(r)) for r in rows], margin, **options)]


def test_the_looks_share_no_more_than_the_error_rate():
    assert 0.99 < sum(LOOKS.values()) <= 1 + 1e-12


@given(st.integers(0, 10**6), st.integers(2, 25), st.floats(0.5, 3))
def test_two_methods_follow_scipys_paired_test_at_each_look(seed, count, lead):
    rows = np.random.RandomState(seed).normal(size=(2, count)) + np.array([[3 * lead], [0]])
    shown = any(
        stats.ttest_rel(*rows[:, :size], alternative="greater").pvalue <= 0.05 / 16 * share
        for size, share in LOOKS.items()
        if size <= count
    )
    assert (verdicts(rows)[1] == "behind") == shown


@given(st.lists(st.floats(1e-4, 0.2), min_size=1, max_size=5))
def test_hommels_shortcut_is_the_closure_of_simes_tests(p):
    def rejected(subset):
        ordered = sorted(p[index] for index in subset)
        return any(value <= rank * 0.05 / len(subset) for rank, value in enumerate(ordered, 1))

    subsets = [s for n in range(len(p)) for s in itertools.combinations(range(len(p)), n + 1)]
    expected = [all(rejected(s) for s in subsets if index in s) for index in range(len(p))]
    assert _hommel(np.tile([1.0, *p], (len(p) + 1, 1)), 0.05)[0, 1:].tolist() == expected


def test_equal_methods_are_rarely_told_apart_and_a_clear_lead_is_found():
    for shape, spreads in (("normal", "equal"), ("skewed down", "half 1, half 6")):
        wrong = round(150 * false_behind_rate(8, shape, spreads, studies=150))
        assert stats.binomtest(wrong, 150, 0.05, alternative="greater").pvalue > 0.05
    assert power(16, "normal", "equal", studies=150)[0] >= 0.85


def test_unsteady_methods_that_trail_do_not_hide_a_lead_among_steady_ones():
    random = np.random.RandomState(0)
    pair = [random.normal(3, 1, 10), random.normal(0, 1, 10)]
    unsteady = random.normal(0, 20, (6, 10))
    unsteady -= unsteady.mean(axis=1, keepdims=True)
    assert verdicts(pair) == verdicts([*pair, *(unsteady - 100)])[:2] == ["best", "behind"]
    # Among unsteady contenders, so steady a pair may be a lucky streak.
    assert verdicts([*pair, *unsteady])[:2] == ["best", "undecided"]


def test_one_row_more_on_every_seed_shows_nothing_on_a_tiny_test_set():
    rows = [[9 / 16, 10 / 16, 12 / 16], [8 / 16, 9 / 16, 11 / 16]]
    assert verdicts(rows, resolution=1 / 16) == ["best", "undecided"]


def test_a_method_that_stopped_on_easy_seeds_does_not_become_the_best():
    easy = np.array([90.0, 91, 92, 93, 94])
    leader = [*(easy + np.array([5, 5.1, 4.9, 5, 5])), *[10.0] * 15]
    assert verdicts([easy, leader]) == ["behind", "best"]


def test_later_seeds_can_reverse_what_early_ones_showed():
    gaps = np.array([5, 5.1, 4.9, 5, 5, -30, -20])
    assert verdicts([gaps, 0 * gaps]) == ["undecided", "best"]


def test_the_seeds_that_are_asked_for_do_settle_it():
    def judged(count):
        gaps = {seed: 0.8 + (-1) ** seed for seed in range(count)}
        return judge([gaps, dict.fromkeys(gaps, 0.0)], 0.0)[1]

    more = int(judged(10).more_seeds)
    assert judged(10 + more).verdict == "behind" != judged(9 + more).verdict
    assert judged(1).more_seeds == 2
    no_gap = {0: 1.0, 1: -1.0, 2: 1e-9}
    assert judge([no_gap, dict.fromkeys(no_gap, 0.0)], 0.0)[1].more_seeds == math.inf


@pytest.mark.parametrize(("gap", "expected"), [(0.0, "level"), (0.97, "behind")])
def test_level_needs_the_whole_margin_and_behind_comes_first(gap, expected):
    wobble = 0.01 * np.array([1, -1, 1, -1, 1, -1, 1])
    assert verdicts([gap + wobble, 0 * wobble], margin=1.0) == ["best", expected]


def test_level_does_not_outlast_the_seeds_that_showed_it():
    lucky, later = [5.0, 5.5, 4.5, 5.2, 4.8], [-6.0, 3, -8, 4, -9, 2, -7, 1, -6]

    def verdict(gaps):
        return verdicts([np.zeros(len(gaps)), gaps], margin=1.0, preference=[0, 1])

    assert -1 < np.mean(lucky + later) < 0
    assert verdict(lucky + later) == ["best", "undecided"]
    assert verdict([gap - 5.1 for gap in lucky]) == ["best", "level"]

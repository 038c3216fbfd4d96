import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from zobench.results.analysis.stats import estimate, paired_difference

SCORES = st.lists(st.integers(0, 1000).map(lambda n: n / 1000), min_size=2, max_size=8)


def by_seed(values):
    return dict(enumerate(values))


@pytest.mark.parametrize("seeds", [2, 3, 5])
@pytest.mark.parametrize("spreads", [(0.02,), (0.005, 0.01, 0.03)])
def test_95_percent_intervals_cover_about_95_percent(seeds, spreads):
    random = np.random.default_rng(seeds)
    hits = 0
    for _ in range(1000):
        found = estimate([by_seed(random.normal(0.7, spread, seeds)) for spread in spreads])
        hits += found.low <= 0.7 <= found.high
    assert 920 <= hits <= 985


@given(SCORES)
def test_one_task_agrees_with_scipy(values):
    found = estimate([by_seed(values)])
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    assert found.mean == pytest.approx(np.mean(values))
    assert found.std == pytest.approx(np.std(values, ddof=1), abs=1e-12)
    assert found.high - found.mean == pytest.approx(margin, rel=0.05, abs=1e-12)
    assert estimate([by_seed(values[::-1])]).high == found.high


def test_two_tasks_agree_with_welch():
    a, b = np.array([0.70, 0.74, 0.69]), np.array([0.50, 0.51, 0.55, 0.42])
    low, high = stats.ttest_ind(a, -b, equal_var=False).confidence_interval()
    found = estimate([by_seed(a), by_seed(b)])
    assert found.mean == pytest.approx((low + high) / 4)
    assert found.high - found.low == pytest.approx((high - low) / 2, rel=0.04)


def test_differences_pair_by_seed_and_drop_unpaired_ones():
    ours, theirs = {1: 0.52, 2: 0.73, 3: 0.92, 4: 0.0}, {3: 0.9, 2: 0.7, 1: 0.5, 5: 1.0}
    low, high = stats.ttest_rel([0.52, 0.73, 0.92], [0.5, 0.7, 0.9]).confidence_interval()
    found = paired_difference([ours], [theirs])
    assert (found.low, found.high) == pytest.approx((low, high), abs=5e-4)
    assert found.seeds == 3


def test_what_cannot_be_estimated_is_nan():
    assert math.isnan(estimate([{1: 0.5}]).low)
    assert math.isnan(estimate([{1: 1e300, 2: 1.0}]).high)
    assert math.isnan(paired_difference([{1: 0.5}], [{2: 0.5}]).mean)

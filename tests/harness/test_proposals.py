import pytest

from zobench.harness.study.proposals import _in_the_gaps

TRIED = [1, 4, 16, 64, 256]


@pytest.mark.parametrize(
    ("tried", "best", "count", "expected"),
    [
        (TRIED, 16, 2, [8, 32]),
        (TRIED, 16, 4, [8, 2**3.5, 2**4.5, 32]),
        ([*TRIED, 8, 32], 8, 2, [2**2.5, 2**3.5]),
        ([1, 4, 400], 4, 1, [40]),
        ([4], 4, 2, [2, 8]),
    ],
)
def test_further_rates_halve_the_gaps_beside_the_winner(tried, best, count, expected):
    assert _in_the_gaps(tried, best, 4, count) == pytest.approx(expected)

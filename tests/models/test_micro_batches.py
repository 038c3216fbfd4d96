from hypothesis import given
from hypothesis import strategies as st

from zobench.models.scoring.scorer import cut_by_tokens


@given(st.lists(st.integers(1, 300), min_size=1, max_size=200).map(sorted), st.integers(1, 20))
def test_every_row_is_taken_once_and_no_part_outgrows_the_longest_rows(lengths, size):
    parts = [lengths[part] for part in cut_by_tokens(lengths, size)]
    assert [length for part in parts for length in part] == lengths
    assert all(len(part) * max(part) <= size * lengths[-1] for part in parts)
    assert all(len(part) >= size for part in parts[:-1])


def test_short_rows_go_together():
    parts = cut_by_tokens([10] * 16 + [20] * 8 + [80] * 4, 2)
    assert [part.stop - part.start for part in parts] == [16, 8, 2, 2]

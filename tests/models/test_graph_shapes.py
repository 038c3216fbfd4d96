"""A task's few shapes hold every batch, and cost little padding."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from zobench.models.fast.graph_shapes import MOST_SHAPES, Shape, ShapeSet

sizes = st.integers(1, 3000)
needs = st.builds(Shape, sizes, sizes, sizes, sizes, st.integers(0, 3))


@given(st.lists(needs, min_size=1, max_size=60), needs)
def test_foreseen_batches_share_few_shapes_and_any_other_is_held_too(likely, other):
    shapes = ShapeSet(likely)
    assert len(shapes.shapes) <= MOST_SHAPES - 2
    assert {shapes.holding(need) for need in likely} <= set(shapes.shapes)
    for need in [*likely, other]:
        shape = shapes.holding(need)
        assert min(np.subtract(shape, need)) >= 0 and bool(shape.words) == bool(need.words)


def test_shapes_follow_the_batches():
    short, long = Shape(64, 16, 8, 16, 2), Shape(4096, 16, 400, 16, 2)
    shapes = ShapeSet([short, long] * 50)
    assert (shapes.holding(short), shapes.holding(long)) == (short, long)
    assert len(shapes.shapes) == 3


def test_widely_spread_batches_are_padded_by_under_a_tenth():
    tokens = np.random.default_rng(0).lognormal(7, 0.3, 2000).astype(int).tolist()
    batches = [Shape(count, 16, count // 8, 16, 2) for count in tokens]
    shapes = ShapeSet(batches[:400])
    assert sum(shapes.holding(need).tokens for need in batches) < 1.1 * sum(tokens)


def test_the_grid_of_shapes_holds_each_batch_with_little_to_spare():
    for sizes in np.random.default_rng(0).integers(1, 5000, (300, 4)).tolist():
        need = Shape(*sizes, 2)
        assert (shape := need.on_grid()).holds(need)
        assert need.tokens < shape.tokens <= max(need.tokens * 17 / 16 + 1, need.tokens + 32)

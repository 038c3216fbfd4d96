from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tasks.helpers import builtin, declare, load_rows
from zobench.errors import UsageError
from zobench.tasks.rows import Rows
from zobench.tasks.sampling import Sampling, sample
from zobench.tasks.source import Source, Splits, load_source

ROBERTA = Sampling("per_class", 512, 512, 1000)
OPT = Sampling("random", 1000, 500, 1000)


def numbered(classes, **keys):
    """A source whose prompts are their row numbers."""
    places = [*range(len(classes))]
    rows = Rows(
        {"text": [*map(str, places)], "label": list(classes)}, ["row"] * len(places), places
    )
    spec = declare("causal", template="{text}", label_words=list("abcdef"), **keys)
    return Source(spec, Splits(rows, rows), {}, "", [])


def numbers(examples):
    return [int(example.prompt) for example in examples]


def sizes(data):
    return len(data.train), len(data.dev), len(data.test)


# RandomState(42).permutation(10) is 8 1 5 0 7 2 9 4 3 6.
def test_random_takes_the_start_of_the_permutation():
    data = sample(numbered([0] * 10), Sampling("random", 4, 3, 2), 42)
    assert [numbers(s) for s in (data.train, data.dev, data.test)] == [
        [8, 1, 5, 0],
        [7, 2, 9],
        [8, 1],
    ]


def test_per_class_takes_the_start_of_each_class():
    data = sample(numbered([0, 1] * 5), Sampling("per_class", 2, 1, 10), 42)
    assert (numbers(data.train), numbers(data.dev)) == ([8, 1, 5, 0], [7, 2])
    assert numbers(data.test) == list(range(10))


def test_only_random_test_rows_follow_the_seed():
    source = numbered([0, 1] * 5)
    assert numbers(sample(source, Sampling("per_class", 2, 1, 3), 7).test) == [8, 1, 5]
    expected = np.random.RandomState(7).permutation(10)[:3].tolist()
    assert numbers(sample(source, Sampling("random", 2, 1, 3), 7).test) == expected


def test_trec_sized_classes_leave_dev_one_class_short():
    data = sample(
        numbered(np.repeat(range(6), [86, 1250, 1162, 1223, 835, 896]).tolist()), ROBERTA, 13
    )
    assert sizes(data) == (2646, 2243, 1000)
    assert {example.correct[0] for example in data.dev} == {1, 2, 3, 4, 5}


@pytest.mark.parametrize(
    ("rows", "cap", "expected"),
    [
        (554, None, (54, 500)),
        (400, 100, (300, 100)),
        (214, None, (161, 53)),
        (501, None, (376, 125)),
    ],
)
def test_small_built_in_data_under_random(rows, cap, expected):
    keys = {"extends": "sst2", "labels": list("abcdef"), "max_dev_size": cap}
    data = sample(numbered([0] * rows, **keys), OPT, 0)
    assert (sizes(data)[:2], data.corrections) == (expected, ())


@given(st.integers(2, 1700), st.sampled_from([OPT, Sampling("random", 1000, 300, 500)]))
def test_most_rows_of_ones_own_data_go_to_training(rows, sampling):
    own = sample(numbered([0] * rows), sampling, 0)
    train, dev, _ = sizes(own)
    assert train + dev == min(rows, sampling.train_size + sampling.dev_size)
    assert train == sampling.train_size or train >= rows - max(rows // 4, 1)
    paper = sample(numbered([0] * rows, extends="sst2", labels=list("abcdef")), sampling, 0)
    assert bool(own.corrections) == (sizes(own) != sizes(paper))


def test_files_make_a_built_in_task_ones_own():
    keys = {"extends": "sst2", "labels": list("abcdef"), "data": {"train": "mine.csv"}}
    assert sizes(sample(numbered([0] * 554, **keys), OPT, 0))[:2] == (416, 138)


def test_the_check_rows_hold_the_longest_row_for_every_seed():
    source = numbered([0] * 1001)
    first, second = (sample(source, Sampling("random", 2, 2, 2), seed) for seed in (0, 1))
    assert first.check_rows == second.check_rows
    assert {0, 1000} <= set(numbers(first.check_rows))


def test_a_one_sided_dev_set_is_avoided():
    data = sample(numbered([0] * 2000 + [1] * 100), ROBERTA, 13)
    assert Counter(example.correct[0] for example in data.dev) == {0: 512, 1: 25}


@given(
    st.lists(st.integers(0, 2), min_size=4, max_size=60),
    st.sampled_from(["per_class", "random"]),
    st.integers(1, 40),
    st.integers(1, 40),
    st.integers(0, 2**32 - 1),
)
def test_train_and_dev_are_disjoint_bounded_and_not_empty(classes, scheme, train, dev, seed):
    data = sample(numbered(classes), Sampling(scheme, train, dev, 5), seed)
    chosen = numbers(data.train + data.dev)
    assert len(set(chosen)) == len(chosen)
    for examples, size in ((data.train, train), (data.dev, dev)):
        groups = Counter(e.correct if scheme == "per_class" else 0 for e in examples)
        assert 1 <= max(groups.values(), default=0) <= size


def test_the_fingerprint_follows_the_sample_and_its_scoring():
    def fingerprint(seed, **keys):
        return sample(numbered([0, 1] * 9, **keys), OPT, seed).fingerprint

    assert fingerprint(1) == fingerprint(1)
    assert len({fingerprint(1), fingerprint(2), fingerprint(1, max_length=9)}) == 3


def test_what_cannot_be_sampled_is_refused(tmp_path):
    with pytest.raises(UsageError, match="at least two"):
        sample(numbered([0]), OPT, 0)
    with pytest.raises(UsageError, match="at least two of a class"):
        sample(numbered([0, 1]), ROBERTA, 0)
    with pytest.raises(UsageError, match="seed must be"):
        sample(numbered([0, 1]), OPT, -1)
    with pytest.raises(UsageError, match="dev_size must be"):
        Sampling("random", 1, 0, 1)
    drop = load_rows(tmp_path, "causal", "drop", [{"passage": "p", "question": "q", "answer": "a"}])
    with pytest.raises(UsageError, match="has no classes"):
        sample(drop, ROBERTA, 0)


@pytest.mark.parametrize(
    ("kind", "name", "expected"),
    [
        ("masked", "sst2", (1024, 1024, 872)),
        ("masked", "sst5", (2560, 2560, 1000)),
        ("masked", "snli", (1536, 1536, 1000)),
        ("masked", "mnli", (1536, 1536, 1000)),
        ("masked", "rte", (1024, 1024, 277)),
        ("masked", "trec", (2646, 2243, 490)),
        ("causal", "boolq", (1000, 500, 1000)),
        ("causal", "record", (161, 53, 200)),
        ("causal", "squad", (1000, 500, 1000)),
        ("causal", "drop", (720, 500, 500)),
        ("causal", "copa", (300, 100, 100)),
        ("causal", "cb", (150, 100, 56)),
        ("causal", "wsc", (54, 500, 104)),
    ],
)
def test_sizes_on_real_data(shared, kind, name, expected):
    source = load_source(builtin(kind, name), shared / "data")
    assert sizes(sample(source, ROBERTA if kind == "masked" else OPT, 13)) == expected
    assert source.warnings == []

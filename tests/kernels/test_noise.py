"""The distribution of the noise that the CPU kernel really produces."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from zobench.kernels.backends import backend_for
from zobench.kernels.expr import gaussian
from zobench.kernels.noise import GROUP, LANES, noise_key, normal, philox
from zobench.kernels.space import Space

N = 1 << 22


def draw(key, sizes=(N,)):
    tensors = [torch.empty(size) for size in sizes]
    space = Space.of(tensors, backend_for)
    assert space.backend_name == "cpu"
    space.sweep({space.wrap(tensors): gaussian(key)})
    return torch.cat(tensors).double()


@pytest.fixture(scope="module")
def z():
    return draw(noise_key(0, 0))


@pytest.mark.parametrize(
    ("rounds", "word", "expected"),
    [  # the known answers of the generator's authors, in Random123
        (7, 0, [0x5F6FB709, 0x0D893F64, 0x4F121F81, 0x4F730A48]),
        (10, 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        (10, 0xFFFFFFFF, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    ],
)
def test_philox_known_answers(rounds, word, expected):
    words = philox([torch.tensor(word)] * 4, word << 32 | word, rounds)
    assert [int(value) for value in words] == expected


@pytest.mark.parametrize(
    ("power", "mean", "variance"), [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]
)
def test_moments(z, power, mean, variance):
    assert abs(z.pow(power).mean() - mean) < 4 * math.sqrt(variance / N)


@pytest.mark.parametrize("sigmas", [1, 2, 3, 4])
def test_both_tails(z, sigmas):
    expected = N * stats.norm.sf(sigmas)
    for count in ((z > sigmas).sum(), (z < -sigmas).sum()):
        assert abs(count - expected) < 4 * math.sqrt(expected)


@pytest.mark.parametrize("word", range(4))
def test_each_of_a_blocks_normals_is_normal(z, word):
    assert stats.kstest(z.view(-1, 4, LANES)[:8192, word].flatten(), "norm").pvalue > 1e-3


def assert_independent(first, second):
    # Squares too: the two halves of a Box-Muller pair share a radius.
    for a, b in ((first, second), (first.square(), second.square())):
        assert abs(torch.corrcoef(torch.stack([a, b]))[0, 1]) < 4 / math.sqrt(len(a))


@pytest.mark.parametrize("other", [(0, 1, 0), (1, 0, 0), (0, 0, 1), (2**32, 0, 0)])
def test_independent_across_seeds_steps_and_streams(z, other):
    assert_independent(z, draw(noise_key(*other)))


def test_independent_across_tensors():
    assert_independent(*draw(noise_key(0, 0), (N // 2, N // 2)).chunk(2))


@pytest.mark.parametrize("lag", [1, 2, LANES, 2 * LANES, 3 * LANES, GROUP, 32768])
def test_independent_across_positions(z, lag):
    assert_independent(z[:-lag], z[lag:])


@given(st.integers(0, 2**63 - 1), st.integers(1, 700), st.integers(0, 699))
def test_the_kernel_gives_the_plain_stream_however_it_is_cut(key, size, start):
    start %= size
    assert torch.allclose(
        draw(key, (3, size))[3 + start :].float(), normal(key, 1, start, size), atol=5e-6
    )


def test_the_stream_does_not_wrap_at_32_bits():
    for far in (2**32, 2**34):
        assert not torch.allclose(normal(1, 0, 0, 64), normal(1, 0, far, far + 64))

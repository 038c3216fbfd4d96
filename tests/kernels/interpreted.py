"""Run by test_triton.py in a process of its own, since Triton reads TRITON_INTERPRET on import."""

import itertools
import math

import numpy as np
import pytest
import torch
import triton
import triton.language as tl

import zobench
from tests.kernels.test_expr import *  # noqa: F403
from tests.support import IN_THE_WEIGHTS
from zobench.kernels import selfcheck
from zobench.kernels.backends import checked_triton
from zobench.kernels.cpu.backend import CpuBackend
from zobench.kernels.cuda import fast
from zobench.kernels.cuda.backend import TritonBackend
from zobench.kernels.expr import combine, gaussian, outer, rademacher
from zobench.kernels.noise import LANES, normal, philox
from zobench.kernels.space import Space
from zobench.registry import BUILT_IN


@pytest.fixture
def backend():
    """Takes the place of the fixture of the imported tests."""
    return TritonBackend()


@pytest.mark.parametrize(
    ("dtype", "choice"),
    [(torch.float32, "auto"), (torch.bfloat16, "auto"), (torch.float16, "precise")],
)
def test_passes_its_own_check(dtype, choice, monkeypatch):
    if dtype != torch.float32:  # several chunks take long, and once is enough
        monkeypatch.setattr(selfcheck, "_SHAPES", [(3, 2, 5), ()])
    assert checked_triton(torch.device("cpu"), dtype, choice).name.startswith("triton")


@pytest.mark.parametrize("name", IN_THE_WEIGHTS)
def test_every_method_trains_as_on_the_cpu(name, monkeypatch, backend):
    ends = []
    for on_triton in (False, True):
        if on_triton:
            monkeypatch.setattr(CpuBackend, "run", lambda _, call: backend.run(call))
        params = [torch.nn.Parameter(torch.linspace(-1, 1, 45).view(5, 9))]
        few = {"queries": 2, "rank": 2, "interval": 2}
        known = getattr(zobench, BUILT_IN[name][1]).options
        optimizer = zobench.create(
            name, params, lr=1e-3, eps=0.1, **{k: few[k] for k in few if k in known}
        )
        for _ in range(3):
            optimizer.step(lambda params=params: sum(p.double().square().sum() for p in params))
        ends.append(torch.cat([p.detach().flatten() for p in params]))
    assert backend._launched and torch.allclose(*ends, atol=1e-5)


@pytest.mark.parametrize("far", [2**31, 2**35])
def test_offsets_have_64_bits(far, backend):
    """A work item far into a huge tensor, with the base address moved back to meet it."""
    tensor = torch.zeros(2300)
    space = Space.of([tensor], lambda *_: backend)
    vector = space.wrap([tensor])
    space.slabs[0].work[0, 2:4] += far
    vector.parts[0].addresses[0] -= 4 * far
    space.sweep({vector: gaussian(5)})
    assert torch.allclose(tensor, normal(5, 0, far, far + 2300), atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "rank", "noisy"),
    [
        ((1, 2047), 0, True),
        ((32, 64), 0, True),
        ((17, 241), 0, True),
        ((32, 64), 8, False),
        ((33, 132), 9, False),
        ((35, 66), 2, False),
        ((515, 64), 1, False),
        ((33, 64), 1, True),
        ((33, 64), 2, True),
        ((35, 132), 2, True),
        ((35, 132), 40, True),
    ],
)
def test_each_weight_moves_once_and_alike_wherever_it_lies(shape, rank, noisy, backend):
    size, ends = math.prod(shape), []
    for offset in (64, 65):
        memory = torch.ones(size + 4096)
        matrix = memory[offset : offset + size].view(shape)
        space = Space.of([matrix], lambda *_: backend)
        moved, wanted = space.wrap([matrix]) * 2, torch.full(shape, 2.0)
        if noisy:
            moved, wanted = moved + gaussian(3), wanted + normal(3, 0, 0, size).view(shape)
        if rank:
            generator = torch.Generator().manual_seed(0)
            sides = (shape[0], rank), (rank, shape[1])
            left, right = (space.with_matrices(lambda _, s=s: s).full() for s in sides)
            u, v = (factor.held[0].normal_(generator=generator) for factor in (left, right))
            moved, wanted = moved + outer(left, right), wanted + u @ v
        (total,) = space.sweep({space.wrap([matrix]): moved}, [moved])
        assert torch.allclose(matrix, wanted, atol=1e-5)
        assert float(total) == pytest.approx(float(wanted.sum()), rel=1e-5)
        assert (memory[:offset] == 1).all() and (memory[offset + size :] == 1).all()
        ends.append(matrix)
    assert torch.equal(*ends) or rank >= 32  # a dot's sums depend on the size of its tile


@pytest.mark.parametrize("noise", [gaussian, rademacher])
def test_a_long_sum_of_noises_is_a_loop_with_the_same_value(noise, backend):
    ends, gains = [], np.linspace(-1, 2, 7).tolist()
    for each in (backend, TritonBackend("unrolled"), CpuBackend()):
        space = Space.of([torch.ones(2100)], lambda *_, each=each: each)
        vector = space.full(1.0)
        space.sweep(
            {vector: vector * 3 + combine(gains, list(map(noise, range(7)))) + noise(2) * 5}
        )
        ends.append(vector.held[0])
    assert any(program.repeats for program, _ in backend._launched)
    assert torch.allclose(ends[0], ends[2], atol=1e-4) and torch.allclose(*ends[1:], atol=1e-4)


def test_precise_kernels_keep_the_first_releases_operations_and_their_order():
    tensor = torch.zeros(4096)
    space = Space.of([tensor], lambda *_: TritonBackend("precise"))
    (total,) = space.sweep({space.wrap([tensor]): gaussian(9)}, [gaussian(9)])

    blocks = torch.arange(1024)
    words = [word.numpy() for word in philox([blocks, *[blocks * 0] * 3], 9)]
    normals = []
    for radial, angular in (words[:2], words[2:]):
        radius = np.sqrt(-2 * np.log(((radial >> 1).astype("f") + 0.5) * 2.0**-31))
        angle = angular.astype("i").astype("f") * (math.pi * 2.0**-32)
        normals += [radius * np.sin(angle), radius * np.cos(angle) * np.where(angular & 1, -1, 1)]
    normals = np.stack(normals).astype("f")
    assert np.array_equal(tensor.numpy(), normals.reshape(4, -1, LANES).swapaxes(0, 1).ravel())
    running = sum(normals.reshape(4, -1, 256).swapaxes(0, 1).reshape(-1, 256))
    assert float(total) == pytest.approx(running.astype("d").sum(), rel=1e-12)


@triton.jit
def apply_box_muller(radial, angular, first, second, size: tl.constexpr):
    at = tl.arange(0, size)
    words = tl.load(radial + at).to(tl.uint32), tl.load(angular + at).to(tl.uint32)
    z0, z1 = fast.box_muller(words[0], words[1])
    tl.store(first + at, z0)
    tl.store(second + at, z1)


def worst_noise_error(monkeypatch):
    """With every instruction as far off as it may be, in each combination of directions."""
    functions = {"lg2": np.log2, "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos}

    def approximate(instruction, value):
        name, x = instruction.split(".")[0], value.handle.data.astype("d")
        exact = functions[name](x)
        two_ulps = 2 * np.spacing(np.abs(exact).astype("f"))
        error = {
            "lg2": np.where(x >= 0.5, 2**-22, two_ulps),
            "sqrt": two_ulps,
            "sin": 2**-21.41,
            "cos": 2**-21.19,
        }[name]
        result = value * 1.0
        result.handle.data[:] = exact + signs[name] * error
        return result

    monkeypatch.setattr(fast, "approximate", approximate)
    # Every float32 within 2^-6 of 1, then all scales down to the smallest.
    half = 1 << 18
    radial = np.concatenate([2**32 - 1 - 256 * np.arange(half), np.geomspace(1, 2**32 - 1, half)])
    radial = radial.astype(np.int64)
    angular = np.random.default_rng(0).integers(2**32, size=2 * half)
    uniform = ((radial >> 1).astype("f") + 0.5) * 2.0**-31
    radius = np.sqrt(-2 * np.log(uniform.astype("d")))
    angle = (angular.astype("i").astype("f") * (math.pi * 2.0**-32)).astype("d")
    exact = radius * np.stack([np.sin(angle), np.cos(angle) * (1 - 2 * (angular & 1))])
    errors = []
    for log, root, turn in itertools.product((-1, 1), repeat=3):
        signs = {"lg2": log, "sqrt": root, "sin": turn, "cos": turn}
        found = torch.zeros(2, 2 * half)
        apply_box_muller[(1,)](*map(torch.from_numpy, (radial, angular)), *found, 2 * half)
        errors.append(np.abs(found.numpy() - exact))
    return np.max(errors, axis=(0, 1)), radius


def test_fast_noise_keeps_its_bound_at_the_instructions_documented_worst(monkeypatch):
    errors, radius = worst_noise_error(monkeypatch)
    assert errors.max() < 7e-6 and errors[radius < 1].max() < 2e-6

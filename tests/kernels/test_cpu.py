import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import zobench
from zobench.kernels.backends import backend_for
from zobench.kernels.cpu import jit
from zobench.kernels.cpu.backend import CpuBackend
from zobench.kernels.expr import gaussian, outer
from zobench.kernels.plain import PlainBackend
from zobench.kernels.program import Call
from zobench.kernels.selfcheck import disagreement
from zobench.kernels.space import Space

CPU = torch.device("cpu")


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_matches_the_plain_path(dtype):
    assert disagreement(CpuBackend(), CPU, dtype) is None


def test_the_comparison_notices_a_wrong_back_end():
    class OtherNoise(PlainBackend):
        def run(self, call):
            call.keys = [key + 1 for key in call.keys]
            return super().run(call)

    assert "off by" in disagreement(OtherNoise(), CPU, torch.float32)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_rounds_as_torch_does(dtype):
    values = torch.randn(9000, generator=torch.Generator().manual_seed(0)) * torch.logspace(
        -9, 5, 9000
    )
    values[:5] = torch.tensor([math.nan, math.inf, -math.inf, 1 + 2**-8, 1 + 3 * 2**-8])
    target = torch.zeros(9000, dtype=dtype)
    space = Space.of([target], backend_for)
    space.sweep({space.wrap([target]): space.wrap([values])})
    torch.testing.assert_close(target, values.to(dtype), rtol=0, atol=0, equal_nan=True)


@given(st.integers(1, 40), st.integers(1, 200))
def test_low_rank_products_stay_inside_their_tensor(rows, columns):
    memory = torch.zeros(rows * columns + 400)
    matrix = memory[200:-200].view(rows, columns)
    space = Space.of([matrix], backend_for)
    left = space.with_matrices(lambda _: (rows, 3)).full()
    right = space.with_matrices(lambda _: (3, columns)).full()
    left.space.sweep({left: gaussian(1)}), right.space.sweep({right: gaussian(2)})
    (total,) = space.sweep({space.wrap([matrix]): outer(left, right)}, [outer(left, right) + 1])
    assert torch.allclose(matrix, left.held[0] @ right.held[0], atol=1e-5)
    assert total == pytest.approx(float(matrix.sum()) + matrix.numel(), abs=1e-2)
    assert not memory[:200].any() and not memory[-200:].any()


def test_results_do_not_depend_on_the_thread_count():
    before, ends = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            weights = torch.nn.Parameter(torch.ones(700, 501))
            optimizer = zobench.ConMeZO([weights], lr=1e-3)
            for _ in range(3):
                optimizer.step(lambda weights=weights: weights[0, 0] * weights[-1, -1])
            assert torch.get_num_threads() == threads
            ends.append((weights.detach(), optimizer.scalars["norm"]))
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(w, ends[0][0]) and norm == ends[0][1] for w, norm in ends)


def test_buffers_stay_aligned_after_a_tensor_of_odd_size():
    space = Space.of([torch.zeros(size, dtype=torch.float16) for size in (7, 8, 9)], backend_for)
    for precision in ("weights", "full", "flag"):
        assert space.full(precision=precision).parts[0].unaligned_size == 0


def test_buffers_of_the_wrong_shape_are_refused():
    matrix = torch.zeros(8, 8)
    space = Space.of([matrix], backend_for)
    small = space.with_matrices(lambda _: (8, 2)).full()
    for wrong in (small, outer(small, small)):
        with pytest.raises(zobench.UsageError):
            space.sweep({space.wrap([matrix]): wrong})


def test_compiles_once_and_replaces_a_damaged_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compiled, compile_program = [], jit._compile
    monkeypatch.setattr(jit, "_compile", lambda p: compiled.append(p) or compile_program(p))
    space = Space.of([torch.zeros(1)], backend_for)
    vector = space.full()
    program = Call(space.slabs[0], {vector: vector + 1}, (), {}).program
    assert jit.load_kernel(program) and jit.load_kernel(program) and len(compiled) == 1
    (cached,) = tmp_path.rglob("*.o")
    cached.write_bytes(cached.read_bytes()[:-9])
    assert jit.load_kernel(program) and len(compiled) == 2

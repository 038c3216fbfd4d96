"""Comparing a back end with the plain path, on passes that use every instruction and loop."""

import math

import torch

from zobench.kernels import expr
from zobench.kernels.matmul import true_float32
from zobench.kernels.noise import noise_key
from zobench.kernels.plain import PlainBackend
from zobench.kernels.program import Backend
from zobench.kernels.slab import CHUNK, matrix_shape
from zobench.kernels.space import Space, Vector

# Several chunks with whole tiles and ragged edges; odd rows; tensors shorter than one vector.
_SHAPES = [(CHUNK // 132 + 3, 132), (3, 2, 5), (129,), ()]
_UNALIGNED_SHAPE = (33, 64)
_RANK = 19  # past where a product's loop is unrolled


def disagreement(backend: Backend, device: torch.device, dtype: torch.dtype) -> str | None:
    """How ``backend`` differs from the plain path by more than rounding, or None."""
    # On the CPU, where no GPU library's switch for TF32 reaches the reference product.
    with true_float32(), torch.autocast("cpu", enabled=False):
        expected = _exercise(PlainBackend(), torch.device("cpu"), dtype)
        found = _exercise(backend, device, dtype)
    for name, wanted in expected.items():
        tolerance = max(2 * torch.finfo(dtype).eps, 2e-5) if name == "weights" else 2e-5
        if not torch.allclose(found[name], wanted, rtol=tolerance, atol=tolerance):
            return f"{name} off by {(found[name] - wanted).abs().max().item():.3g}"
    return None


def _exercise(backend: Backend, device: torch.device, dtype: torch.dtype) -> dict:
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator, device="cpu").to(device, dtype)

    tensors = [random(*shape) for shape in _SHAPES]
    tensors.append(random(math.prod(_UNALIGNED_SHAPE) + 1)[1:].view(_UNALIGNED_SHAPE))
    space = Space.of(tensors, lambda device, dtype: backend)
    weights = space.wrap(tensors)
    found: dict[str, torch.Tensor] = {}
    for check in (_low_rank, _elementwise):
        values, summand = check(weights, torch.full((), 0.1, device=device))
        vectors = {name: space.full(1.0, "full") for name in values}
        vectors |= {"weights": weights, "flags": space.full(precision="flag")}
        (total,) = space.sweep({vectors[name]: value for name, value in values.items()}, [summand])
        for name in values:
            found[name] = torch.cat([t.cpu().double().flatten() for t in vectors[name].held])
        mean = float(total) / space.size
        found[f"the sum beside {next(iter(values))}"] = torch.tensor(mean, device="cpu")
    return found


def _low_rank(weights: Vector, tenth: torch.Tensor) -> tuple[dict[str, expr.Expr], expr.Expr]:
    small = []
    for reshape in (
        lambda s: (s[0], _RANK),
        lambda s: (_RANK, matrix_shape(s)[1]),
        lambda s: (1, 1),
    ):
        space = weights.space.with_matrices(reshape)
        small.append(space.full(precision="full", cover="matrices"))
        space.sweep({small[-1]: expr.gaussian(noise_key(0, len(small)))})
    left, right, each = small
    shift = expr.by_shape(expr.outer(left, right) * expr.per_tensor(each), 1.0) * tenth
    return {"products": weights + shift}, shift.square()


def _elementwise(weights: Vector, tenth: torch.Tensor) -> tuple[dict[str, expr.Expr], expr.Expr]:
    z, signs = expr.gaussian(noise_key(1, 2, 3)), expr.rademacher(noise_key(4, 5))
    bounded, scaled = weights.clamp(-1.0, 1.0), weights * 1.37
    rounding = expr.stochastically_rounded(scaled, noise_key(6, 7)) - expr.rounded(scaled)
    values = {
        "noise": z,
        "weights": weights - z * tenth / (1 + abs(weights).sqrt()),
        "flags": weights < 0.5,
        "powers": signs * (bounded.exp() + bounded**5),
        "roundings": rounding,
    }
    return values, z.square()

"""Comparing a back end with the plain path on a pass that uses every instruction."""

import torch

from zobench.kernels.expr import (
    by_shape,
    gaussian,
    maximum,
    outer,
    per_tensor,
    rademacher,
    rounded,
    stochastically_rounded,
)
from zobench.kernels.noise import noise_key
from zobench.kernels.plain import PlainBackend
from zobench.kernels.program import Backend
from zobench.kernels.slab import CHUNK, matrix_shape
from zobench.kernels.space import Space

# Ragged rows, a tensor of several chunks, and tensors shorter than one vector.
_SHAPES = [(CHUNK // 131 + 3, 131), (3, 2, 5), (129,), ()]


def disagreement(backend: Backend, device: torch.device, dtype: torch.dtype) -> str | None:
    """How ``backend`` differs from the plain path by more than rounding, or None."""
    expected = _exercise(PlainBackend(), device, dtype)
    found = _exercise(backend, device, dtype)
    tolerance = max(2 * torch.finfo(dtype).eps, 2e-5)
    for name, wanted in expected.items():
        if not torch.allclose(found[name], wanted, rtol=tolerance, atol=tolerance):
            return f"{name} off by {(found[name] - wanted).abs().max().item():.3g}"
    return None


def _exercise(backend: Backend, device: torch.device, dtype: torch.dtype) -> dict:
    generator = torch.Generator().manual_seed(0)
    tensors = [torch.randn(shape, generator=generator).to(device, dtype) for shape in _SHAPES]
    space = Space.of(tensors, lambda device, dtype: backend)
    weights = space.wrap(tensors)
    noise, flags = space.full(1.0, "full"), space.full(precision="flag")
    small = []
    for reshape in (lambda s: (s[0], 3), lambda s: (3, matrix_shape(s)[1]), lambda s: (1, 1)):
        small_space = space.with_matrices(reshape)
        small.append(small_space.full(precision="full", cover="matrices"))
        small_space.sweep({small[-1]: gaussian(noise_key(0, len(small)))})
    left, right, each = small

    z = gaussian(noise_key(1, 2, 3))
    shift = by_shape(outer(left, right) * per_tensor(each), z) * torch.full((), 0.1, device=device)
    moved = rounded(weights * 1.5) + shift - z / (1 + maximum(abs(weights), noise).sqrt())
    bounded = weights.clamp(-1.0, 1.0)
    signed_powers = rademacher(noise_key(4, 5)) * (bounded.exp() + 1.5**bounded + bounded**5)
    # In units of the rounding error, so that rounding the other way is far out of tolerance.
    scaled = weights * 1.37
    error = (stochastically_rounded(scaled, noise_key(6, 7)) - scaled) / torch.finfo(dtype).eps
    powers, rounding = space.full(precision="full"), space.full(precision="full")
    stores = {weights: moved, noise: z, flags: weights < 0.5, powers: signed_powers}
    (total,) = space.sweep(stores | {rounding: error}, [z.square()])

    vectors = {"weights": weights, "noise": noise, "flags": flags}
    vectors |= {"powers": powers, "stochastic rounding": rounding}
    found = {
        name: torch.cat([t.cpu().double().flatten() for t in vector.held])
        for name, vector in vectors.items()
    }
    return found | {"sum": torch.tensor(float(total) / space.size)}

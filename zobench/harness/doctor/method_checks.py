"""Whether a method's kernels move the weights as plain torch does."""

import warnings

import torch

from zobench.errors import ZobenchError
from zobench.registry import Method
from zobench.training.optimizers import resolve_hyperparameters

DTYPES = {"float32": 1e-3, "float16": 0.03, "bfloat16": 0.08}
"""Each with the share of a step by which its rounding may set the two apart."""
_STEPS = 3


def kernels_agree(method: Method, device: str, width: int) -> str:
    """Every probe and update of a few steps, on tensors of a model of this width."""
    errors = {}
    for dtype, allowed in DTYPES.items():
        (found, backend), (expected, _) = (
            _path(method, device, dtype, width, choice) for choice in ("auto", "plain")
        )
        moves = expected.diff(dim=0)
        # A step may stay where it is, and then only rounding is left to compare.
        sizes = moves.norm(dim=1).clamp(min=0.01 * moves.shape[1] ** 0.5)
        gaps = found.diff(dim=0) - moves
        # A GPU's sine gives 0 for a tiny angle, which flips a sign that FZOO takes of the noise.
        gaps.scatter_(1, gaps.abs().topk(1 + moves.shape[1] // 250_000).indices, 0)
        errors[dtype] = float((gaps.norm(dim=1) / sizes).max())
        if not errors[dtype] <= allowed:
            raise ZobenchError(
                f"In {dtype} the {backend} kernels move the weights {errors[dtype]:.1%} away from "
                "the plain path. Set ZOBENCH_BACKEND=plain to go on without them."
            )
    each = ", ".join(f"{dtype} {error:.0e}" for dtype, error in errors.items())
    return f"{backend} differs from plain by {each}"


def _path(
    method: Method, device: str, dtype: str, width: int, choice: str
) -> tuple[torch.Tensor, str]:
    """The weights at each call of the closure and at the end, and the back end's name."""
    shapes = {"layers.0.weight": (width, width), "layers.0.bias": (width,)}
    shapes["layers.1.weight"] = (259, width // 2 + 1)  # ragged, like a vocabulary
    generator = torch.Generator().manual_seed(0)
    named = {
        name: torch.randn(shape, generator=generator).to(device, getattr(torch, dtype))
        for name, shape in shapes.items()
    }
    # Large, so that every move stands out from the rounding of half precision.
    settings = resolve_hyperparameters(method, {"lr": 0.1, "eps": 0.1})
    settings |= {name: 0.1 for name in settings if name.endswith("_lr")}
    optimizer = method.build({n: t.requires_grad_() for n, t in named.items()}, 0, settings)
    optimizer.backend_choice, seen = choice, list[torch.Tensor]()
    optimizer.knows_model, optimizer.most_copied = True, 0  # as for a large model

    def closure() -> float:
        seen.append(torch.cat([tensor.detach().float().flatten() for tensor in named.values()]))
        return 1 + 0.1 * (len(seen) ** 3 % 11)  # the same on both paths, whatever the weights

    closure()
    with warnings.catch_warnings(action="ignore"):  # such steps set off those about rounding
        for _ in range(_STEPS):
            optimizer.step(closure)
    closure()
    return torch.stack(seen), optimizer.backend

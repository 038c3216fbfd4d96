"""What the stored files were made from. It uses only what ed61714 has."""

import hashlib
from pathlib import Path

import torch
from safetensors.torch import load_file

from zobench.models.locate import POCKET

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = FIXTURES / "format-1-pocket"

_FEW_WEIGHTS = {"trainable": "pattern", "train_patterns": ["*.bias", "*0.attention.self.query*"]}
# Each was stopped after its fourth step, and also run to its end.
INTERRUPTED = {
    "conmezo": {"methods": "conmezo", **_FEW_WEIGHTS},
    "mezo-svrg": {"methods": "mezo-svrg", "budget": "forwards", "limit": 30, **_FEW_WEIGHTS},
    "zo-adamm": {"methods": "zo-adamm", "dtype": "bfloat16", **_FEW_WEIGHTS},
    "fzoo": {"methods": "fzoo", "dtype": "float16", "rounding": "released", **_FEW_WEIGHTS},
    "adamw": {"methods": "adamw", **_FEW_WEIGHTS},
    "adamw-bfloat16": {"methods": "adamw", "dtype": "bfloat16", **_FEW_WEIGHTS},
}


def linear_algebra_digest():
    """Differs between machines whose QR and matrix products round differently."""
    matrix = torch.arange(182 * 48.0).view(182, 48).remainder(7.3).sub(3)
    basis = torch.linalg.qr(matrix[:, :4]).Q
    core = basis.T @ matrix
    results = [basis, core, core @ core.T, basis @ core[:, :4], torch.linalg.matrix_norm(core)]
    return hashlib.sha256(b"".join(each.numpy().tobytes() for each in results)).hexdigest()[:16]


def movement(folder):
    """A few projections of how far a model's encoder is from the pocket model's."""
    start, end = (load_file(Path(each) / "model.safetensors") for each in (POCKET, folder))
    names = sorted(name for name in start if ".encoder." in name)
    change = torch.cat([(end[n] - start[n].to(end[n].dtype)).double().flatten() for n in names])
    positions = torch.arange(len(change), dtype=torch.float64)
    return [float(change @ (positions * pitch).sin()) for pitch in (0.7, 1.9, 2.3)]


def small_problem(weights=None):
    """Parameters, and a closure over them."""
    shapes = [(6, 5), (5,), (2, 3, 4)]
    start = [torch.linspace(-1, 1, torch.Size(s).numel(), dtype=torch.float64) for s in shapes]
    values = weights or [flat.view(shape) for flat, shape in zip(start, shapes, strict=True)]
    params = [torch.nn.Parameter(value.clone()) for value in values]
    return params, squares_of(params)


def squares_of(params):
    return lambda: sum(p.square().sum() for p in params)

"""Whether two computations of a model's outputs differ by more than rounding."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from zobench.models import architecture

# The error allowed, relative to the outputs' spread: rounding differs with the batch's shape.
_TOLERANCE = {torch.float16: 2e-2, torch.bfloat16: 1e-1}
_FULL_PRECISION_TOLERANCE = 2e-4


def relative_error(found: Tensor, expected: Tensor) -> float:
    """NaN if either is not finite. Words that both rule out, with minus infinity, do not count."""
    found, expected = found.float(), expected.float()
    allowed = (found > -1e30) | (expected > -1e30) | found.isnan() | expected.isnan()
    found, expected = found[allowed], expected[allowed]
    error = (found - expected).square().mean().sqrt()
    return float(error / expected.std()) if error else 0.0


def tolerance(dtype: torch.dtype) -> float:
    return _TOLERANCE.get(dtype, _FULL_PRECISION_TOLERANCE)


def agree(found: Tensor, expected: Tensor, dtype: torch.dtype, are_few: bool = False) -> bool:
    """With ``are_few``, the outputs may have no spread to speak of, and 0.1 stands in for it."""
    if are_few and found.shape == expected.shape:
        return torch.allclose(found, expected, rtol=tolerance(dtype), atol=tolerance(dtype) / 10)
    return found.shape == expected.shape and relative_error(found, expected) <= tolerance(dtype)


def is_sound(outputs: Tensor) -> bool:
    """Whether there is anything to compare with."""
    return relative_error(outputs, outputs) == 0


def ordinary_tokens(tokenizer: Any, below: int) -> np.ndarray:
    special = [token for token, added in tokenizer.added_tokens_decoder.items() if added.special]
    return np.setdiff1d(np.arange(below), [*tokenizer.all_special_ids, *special])


def made_up_sequences(config: Any, tokenizer: Any) -> list[np.ndarray]:
    """Three lengths, two of them with a common prefix, all short enough to be packed."""
    ordinary = ordinary_tokens(tokenizer, min(architecture.vocabulary_size(config), 2000))
    limit = min(
        architecture.position_limit(config) or 9, architecture.full_attention_length(config)
    )
    first, second, third = np.random.default_rng(0).choice(
        ordinary, (3, int(max(min(9, limit), 1)))
    )
    return [first, np.concatenate([first[:2], second[2:-2]]), third[:4]]

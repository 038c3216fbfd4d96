"""A model's layers: which one a parameter belongs to, and what the linear ones are given."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

_NUMBERED = re.compile(r"(?:.*?\.)??\d+(?=\.)")


@functools.lru_cache(maxsize=8192)
def layer_of(name: str) -> str:
    """Up to the first number, as in ``model.layers.3``; without one, the parameter's module."""
    numbered = _NUMBERED.match(name)
    return numbered[0] if numbered else name.rpartition(".")[0] or name


@contextmanager
def watching_inputs(
    parameters: Sequence[Tensor], names: Sequence[str], keep: Callable[[Tensor], Any]
) -> Iterator[dict[str, list[Any]]]:
    """For each weight of an ``nn.Linear``, what ``keep`` makes of its input at each call."""
    wanted = {(p.device, p.data_ptr()): name for p, name in zip(parameters, names, strict=True)}
    found: dict[str, list[Any]] = {}

    def note(module: nn.Module, inputs: tuple[Any, ...]) -> None:
        if isinstance(module, nn.Linear) and inputs and module.weight.requires_grad:
            name = wanted.get((module.weight.device, module.weight.data_ptr()))
            if name is not None:
                with torch.autocast(module.weight.device.type, enabled=False):
                    found.setdefault(name, []).append(
                        keep(inputs[0].reshape(-1, module.in_features))
                    )

    with nn.modules.module.register_module_forward_pre_hook(note):
        yield found

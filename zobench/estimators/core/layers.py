"""Which layer a parameter belongs to, as far as its name tells."""

import functools
import re

_NUMBERED = re.compile(r"(?:.*?\.)??\d+(?=\.)")


@functools.lru_cache(maxsize=8192)
def layer_of(name: str) -> str:
    """Up to the first number, as in ``model.layers.3``; without one, the parameter's module."""
    numbered = _NUMBERED.match(name)
    return numbered[0] if numbered else name.rpartition(".")[0] or name

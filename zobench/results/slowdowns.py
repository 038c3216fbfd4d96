"""What made a worker slower than its hardware. Timed runs compare only if they agree in it."""

from collections.abc import Iterable

from zobench.results.schema import RunInfo

_SLOW_KERNELS = ("plain", "triton-precise")
_MEANINGS = {
    "plain kernels": "plain torch for the passes over the weights",
    "triton-precise kernels": "the slower, precise GPU kernels",
    "no batching": "one row at a time",
    "no padding": "batches of equally long rows only",
    "no head_positions": "logits at every position",
    "no head_words": "logits for the whole vocabulary",
    "no packing": "padded batches",
    "no last_layer": "the last layer at every position",
    "no cached_generation": "generation without a cache",
    "no batched_generation": "generation for one prompt at a time",
}


def slowdowns(backend: str, device: str, dtype: str, dropped: Iterable[str] = ()) -> list[str]:
    """Empty in the ordinary case. ``dropped`` are the shortcuts that failed their check."""
    kind = device.partition(":")[0]
    has_no_others = kind == "mps" or (kind, dtype) == ("cuda", "float64")
    kernels = [f"{backend} kernels"] if backend in _SLOW_KERNELS and not has_no_others else []
    return kernels + [f"no {name}" for name in sorted(dropped)]


def slowdowns_of(info: RunInfo) -> tuple[str, ...]:
    """Those that set a run apart, which only a timed run's do."""
    if not info.is_timed:
        return ()
    device, dtype = (info.config.get(key, "") for key in ("device", "dtype"))
    return tuple(info.slowdowns or slowdowns(info.backend, device, dtype))


def in_words(names: Iterable[str]) -> str:
    return ", ".join(_MEANINGS.get(name, name) for name in names)

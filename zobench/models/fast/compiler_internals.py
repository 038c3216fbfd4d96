"""The private parts of torch.compile that zobench uses. tests/test_internals.py covers each."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch._dynamo import config as dynamo_config
from torch._dynamo import exc
from torch._dynamo.utils import counters
from torch._inductor import config as inductor_config
from torch._inductor.runtime import cache_dir_utils

RecompileLimitError = exc.FailOnRecompileLimitHit
BackendError = exc.ShortenTraceback
TracingError = exc.TorchDynamoException


def is_switched_off() -> bool:
    return dynamo_config.disable


def raising_errors() -> Any:
    """A context in which a failure to compile is not hidden by running eagerly."""
    return dynamo_config.patch(suppress_errors=False)


def without_compiling(function: Callable[..., Any]) -> Callable[..., Any]:
    """Uses the graphs that ``function`` has, and runs it eagerly where none fits."""
    return torch._dynamo.run(function)


def graphs_made() -> int:
    return counters["stats"]["unique_graphs"]


def cuda_graphs_skipped() -> int:
    return counters["inductor"]["cudagraph_skips"]


def has_inductor_option(name: str) -> bool:
    return hasattr(inductor_config, name)


def default_cache_folder() -> str:
    return os.path.abspath(cache_dir_utils.default_cache_dir())

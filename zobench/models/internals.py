"""Keeping transformers quiet, and its private parts that tests/test_internals.py covers."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import transformers
from transformers.utils import logging


def choose_attention(config: Any, implementation: str) -> None:
    """The public way takes a whole model, and would change the stock one too."""
    config._attn_implementation = implementation


def tied_names(module: Any) -> dict[str, str]:
    """Each parameter that the architecture ties to another, with that other's name."""
    if not hasattr(module, "_tied_weights_keys"):
        _warn_of_missing("_tied_weights_keys", "an untied head may carry a bias that it never uses")
    return dict(getattr(module, "_tied_weights_keys", None) or {})


def forget_ties(module: Any) -> None:
    if not hasattr(module, "all_tied_weights_keys"):
        _warn_of_missing("all_tied_weights_keys", "an untied model may fail to export")
    module.all_tied_weights_keys = {}


def _warn_of_missing(internal: str, consequence: str) -> None:
    warnings.warn(
        f"transformers {transformers.__version__} has no {internal}, so {consequence}. Update "
        "zobench, or install the transformers version in its constraints.txt.",
        RuntimeWarning,
        stacklevel=2,
    )


@contextmanager
def quiet_transformers() -> Iterator[None]:
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity(logging.CRITICAL)
    if bars:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()

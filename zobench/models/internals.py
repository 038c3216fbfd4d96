"""Saying so when a private part of transformers that zobench relies on has gone."""

import warnings

import transformers


def warn_of_missing(internal: str, consequence: str) -> None:
    warnings.warn(
        f"transformers {transformers.__version__} has no {internal}, so {consequence}. Update "
        "zobench, or install the transformers version in its constraints.txt.",
        RuntimeWarning,
        stacklevel=2,
    )

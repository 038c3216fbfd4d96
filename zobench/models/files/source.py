"""A model's folder on this machine, and what identifies it."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ModelSource:
    folder: Path
    name: str
    """The Hub id, or the last part of the folder's path."""
    fingerprint: str
    """A hash of the content of the configuration, tokenizer and weight files."""
    weight_count: int
    """About how many weights the files hold."""

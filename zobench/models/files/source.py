"""A model's folder on this machine, and what identifies it."""

from dataclasses import dataclass
from pathlib import Path

from zobench.models.files.layout import VOCABULARIES


@dataclass(frozen=True)
class ModelSource:
    folder: Path
    name: str
    """The Hub id, or the last part of the folder's path."""
    fingerprint: str
    """A hash of the content of the configuration, tokenizer and weight files."""
    weight_count: int
    """About how many weights the files hold."""
    adapter: Path | None = None
    """The folder of a peft adapter, which is merged into the weights as they are loaded."""

    @property
    def home(self) -> Path:
        """The folder that was asked for."""
        return self.adapter or self.folder

    @property
    def tokenizer_folder(self) -> Path:
        return (
            self.home if any((self.home / name).exists() for name in VOCABULARIES) else self.folder
        )

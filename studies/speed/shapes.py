"""Random models of the published shapes, with the real tokenizer."""

from pathlib import Path

import transformers

from zobench.harness.doctor.stand_ins import write_random_model
from zobench.models.internals import quiet_transformers


def random_model(shape: str, tokenizer: str, home: Path) -> Path:
    """A transformers folder, named so that nobody takes it for the pretrained model."""
    folder = home / f"random-{shape}"
    if not folder.exists():
        with quiet_transformers():  # OPT has RoBERTa's vocabulary
            vocabulary = transformers.RobertaTokenizer.from_pretrained(tokenizer)
        write_random_model(shape, vocabulary, folder)
    return folder

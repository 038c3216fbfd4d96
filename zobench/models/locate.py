"""From the name of a model to a checked folder on this machine, without loading weights."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from zobench.errors import UsageError
from zobench.models import files
from zobench.models.kinds import require_kind
from zobench.models.snapshots import identifying_files
from zobench.tasks.example import Kind

POCKET = Path(__file__).with_name("pocket")
_HUB_PART = r"(?!.*(--|\.\.))\w([\w.-]{0,94}\w)?"


@dataclass(frozen=True)
class ModelSource:
    folder: Path
    name: str
    """The Hub id, or the last part of the folder's path."""
    fingerprint: str
    """A hash of the content of the configuration, tokenizer and weight files."""
    weight_count: int
    """About how many weights the files hold."""


def locate(name: str, kind: Kind) -> ModelSource:
    """Find ``pocket``, a folder or a Hub id, and check that it is a model of this ``kind``."""
    path = Path(os.path.expanduser(name))
    if name == "pocket":
        folder = POCKET
    elif name and os.path.isdir(path):
        folder = Path(os.path.abspath(path))
        name = folder.name
    elif os.path.exists(path) and name:
        raise UsageError(f"{name} is a file. Give --model the folder that holds config.json.")
    elif re.fullmatch(f"({_HUB_PART}/)?{_HUB_PART}", name, re.ASCII):
        from zobench.models.download import fetch

        folder = fetch(name, kind)
    else:
        raise UsageError(
            f"There is no model folder {name!r}. "
            "Give --model a folder, a Hub id such as FacebookAI/roberta-large, or pocket."
        )
    supporting, weights = files.checkpoint_files(folder)
    config = files.read_json(folder / files.CONFIG)
    require_kind(name, config, kind)
    weight_count = files.count_weights(weights, config)
    fingerprint = files.fingerprint(identifying_files(folder, supporting + weights, kind))
    return ModelSource(folder, name, fingerprint, weight_count)

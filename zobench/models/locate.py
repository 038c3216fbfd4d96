"""From the name of a model to a checked folder on this machine, without loading weights."""

import os
import re
from pathlib import Path

from zobench.errors import UsageError
from zobench.models.architecture import require_kind
from zobench.models.files import layout
from zobench.models.files.layout import ModelSource
from zobench.models.files.snapshots import identifying_files
from zobench.tasks.kinds import Kind

__all__ = ["POCKET", "ModelSource", "is_hub_id", "locate"]

POCKET = Path(__file__).with_name("pocket")
_HUB_PART = r"(?!.*(--|\.\.))\w([\w.-]{0,94}\w)?"


def is_hub_id(name: str) -> bool:
    is_here = name == "pocket" or os.path.exists(os.path.expanduser(name))
    return not is_here and bool(re.fullmatch(f"({_HUB_PART}/)?{_HUB_PART}", name, re.ASCII))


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
    elif is_hub_id(name):
        from zobench.models.files.download import fetch

        folder = fetch(name, kind)
    else:
        raise UsageError(
            f"There is no model folder {name!r}. "
            "Give --model a folder, a Hub id such as FacebookAI/roberta-large, or pocket."
        )
    adapter = layout.adapter_files(folder)
    if adapter and not layout.weight_entry([path.name for path in folder.iterdir()]):
        base = _base_of(folder, kind)
        own = [folder / each for each in layout.SMALL_FILES if (folder / each).is_file()]
        fingerprint = layout.fingerprint(adapter + own, base.fingerprint)
        return ModelSource(base.folder, name, fingerprint, base.weight_count, folder)
    supporting, weights = layout.checkpoint_files(folder)
    config = layout.read_json(folder / layout.CONFIG)
    require_kind(name, config, kind)
    weight_count = layout.count_weights(weights, config)
    fingerprint = layout.fingerprint(
        identifying_files(folder, supporting + weights, kind) + adapter
    )
    return ModelSource(folder, name, fingerprint, weight_count, folder if adapter else None)


def _base_of(adapter: Path, kind: Kind) -> ModelSource:
    name = layout.read_json(adapter / layout.ADAPTER_CONFIG).get("base_model_name_or_path")
    fix = (
        f"Put its Hub id or folder in base_model_name_or_path of {adapter / layout.ADAPTER_CONFIG}."
    )
    if not isinstance(name, str) or layout.adapter_files(Path(name)):
        raise UsageError(f"{adapter.name} is an adapter that names no plain base model. {fix}")
    try:
        return locate(name, kind)
    except UsageError as error:
        raise UsageError(f"{adapter.name} is an adapter for {name}. {error} {fix}") from None

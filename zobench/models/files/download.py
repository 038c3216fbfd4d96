"""Fetching from the Hugging Face Hub just those files of a model that are needed."""

import logging
from pathlib import Path

from huggingface_hub import errors, hf_hub_download, list_repo_files

from zobench import hub
from zobench.errors import UsageError, ZobenchError
from zobench.models.architecture import require_kind
from zobench.models.files import layout
from zobench.models.files.snapshots import complete_snapshots
from zobench.tasks.kinds import Kind

log = logging.getLogger(__name__)

# Not among the files that identify a model: only the runs that use a template depend on it.
_CHAT_TEMPLATES = {"chat_template.jinja", "chat_template.json"}
_SENTENCE_PARTS = (
    "_Pooling/config.json",
    "_Dense/config.json",
    "modules.json",
    "_bert_config.json",
)


def fetch(hub_id: str, kind: Kind) -> Path:
    """The model's folder in the Hub cache. A complete cached copy is used without the network."""
    snapshots = complete_snapshots(hub_id)
    # Another branch may hold other weights. A commit without one was main's, or was asked for.
    cached = [
        folder for folder, branches in snapshots.items() if "main" in branches or not branches
    ]
    what = f"the model {hub_id}"
    if not cached:
        try:
            hub.require_hub(what)
        except hub.HubError:
            if not (cached := list(snapshots)):
                raise
    if cached:
        if "main" not in (branches := snapshots[cached[0]]):
            revision = min(branches, default=cached[0].name[:8])
            log.warning(
                "Using the cached revision %s of %s, which may not be main.", revision, hub_id
            )
        return cached[0]
    try:
        with hub.downloading(what):
            return _download(hub_id, kind)
    except ZobenchError:
        raise
    except errors.GatedRepoError:
        raise UsageError(
            f"{hub_id} is gated. Accept its terms on the Hub and run `hf auth login`."
        ) from None
    except errors.RepositoryNotFoundError:
        raise UsageError(
            f"{hub_id} is neither a folder nor a model on the Hub. Check --model; "
            "for a private model, run `hf auth login`."
        ) from None
    except Exception as error:  # each HTTP client and transfer back end has errors of its own
        raise UsageError(
            f"Cannot download {what} into {hub.cache_home()}: {error} Try again, or give "
            "--model FOLDER."
        ) from error


def _download(hub_id: str, kind: Kind) -> Path:
    names = set(list_repo_files(hub_id))  # unlike model_info, it waits out a rate limit
    entry = layout.weight_entry(names)
    if entry is None and layout.ADAPTER_CONFIG in names:
        raise UsageError(
            f"{hub_id} is an adapter. Run `hf download {hub_id} --local-dir FOLDER`, and give "
            "--model that folder."
        )
    if entry is None or layout.CONFIG not in names:
        raise UsageError(
            f"{hub_id} holds no transformers checkpoint (config.json with model.safetensors or "
            "pytorch_model.bin). Choose another --model."
        )
    # Asking for the branch, not the commit, records it, so that the next run finds it offline.
    folder = Path(hf_hub_download(hub_id, layout.CONFIG)).parent
    config = layout.read_json(folder / layout.CONFIG)
    require_kind(hub_id, config, kind)
    # Weights come last, so that an interrupted download never looks complete.
    templates = sorted(names & {*_CHAT_TEMPLATES, layout.ADAPTER_CONFIG, *layout.ADAPTER_WEIGHTS})
    templates += sorted(name for name in names if name.endswith(_SENTENCE_PARTS))
    for name in (*layout.supporting_names(names, config), *templates, entry):
        hf_hub_download(hub_id, name, revision=folder.name)
    if entry.endswith(".json"):
        for shard in layout.shard_names(folder / entry):
            hf_hub_download(hub_id, shard, revision=folder.name)
    return folder

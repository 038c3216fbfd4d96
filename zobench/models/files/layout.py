"""Which files make up a checkpoint, and what can be told from them without loading it."""

import contextlib
import hashlib
import json
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from zobench.errors import UsageError
from zobench.files import WriteError, atomic_path, cache_folder

CONFIG = "config.json"
VOCABULARIES = (
    "tokenizer.json",
    "vocab.json",
    "vocab.txt",
    "tokenizer.model",
    "spiece.model",
    "spm.model",
    "sentencepiece.bpe.model",
    "tekken.json",
)
SMALL_FILES = (
    CONFIG,
    "generation_config.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "merges.txt",
    "bpe.codes",
    *VOCABULARIES,
)
# In the order in which transformers prefers them.
WEIGHT_ENTRIES = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
ADAPTER_CONFIG = "adapter_config.json"
ADAPTER_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")
MEMOISE_ABOVE_BYTES = 16 << 20


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError) as error:
        raise UsageError(
            f"Cannot read {path}: {error}. Save or download the model again."
        ) from None
    if not isinstance(content, dict):
        raise UsageError(f"{path} does not hold a JSON object. Save or download the model again.")
    return content


def weight_entry(names: Collection[str]) -> str | None:
    """The weight file, or index of shards, that transformers would pick among ``names``."""
    return next((name for name in WEIGHT_ENTRIES if name in names), None)


def shard_names(index: Path) -> list[str]:
    shards = read_json(index).get("weight_map")
    if not isinstance(shards, dict) or not shards:
        raise UsageError(f"{index} lists no weights. Save or download the model again.")
    return sorted(set(map(str, shards.values())))


def supporting_names(names: Collection[str], config: dict[str, Any]) -> list[str]:
    """The configuration and tokenizer files among ``names``, and the model's own code if any."""
    code = [name for name in names if name.endswith(".py") and "/" not in name]
    return [name for name in SMALL_FILES if name in names] + sorted(code) * ("auto_map" in config)


def checkpoint_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The supporting files and the weight files of a complete checkpoint."""
    names = {path.name for path in folder.iterdir() if path.is_file()}
    fix = "Give the folder that save_pretrained wrote for both the model and its tokenizer."
    if CONFIG not in names:
        raise UsageError(f"{folder} has no {CONFIG}. {fix}")
    config = read_json(folder / CONFIG)
    entry = str(config.get("transformers_weights") or weight_entry(names) or "")
    if not entry:
        raise UsageError(f"{folder} has no weights (model.safetensors or pytorch_model.bin). {fix}")
    weights = shard_names(folder / entry) if entry.endswith(".json") else [entry]
    for shard in weights:
        if not (folder / shard).is_file():
            raise UsageError(f"{folder} lacks the weight file {shard}. Download the model again.")
    if names.isdisjoint(VOCABULARIES):
        raise UsageError(f"{folder} has no tokenizer (tokenizer.json or a vocabulary). {fix}")
    supporting = supporting_names(names, config)
    return [folder / name for name in supporting], [folder / name for name in weights]


def adapter_files(folder: Path) -> list[Path]:
    """Those of a peft adapter in this folder, which transformers would apply."""
    if not (folder / ADAPTER_CONFIG).exists():
        return []
    weights = [folder / name for name in ADAPTER_WEIGHTS if (folder / name).is_file()]
    if not weights:
        raise UsageError(
            f"{folder} has {ADAPTER_CONFIG} but no {ADAPTER_WEIGHTS[0]}. Add the adapter's "
            "weights, or remove that file."
        )
    return [folder / ADAPTER_CONFIG, weights[0]]


def count_weights(files: list[Path], config: dict[str, Any]) -> int:
    """Exact for safetensors. For pickled weights it is an estimate from the files' sizes."""
    half = (config.get("dtype") or config.get("torch_dtype")) in ("float16", "bfloat16")
    count = 0
    for path in files:
        if path.suffix != ".safetensors":
            count += path.stat().st_size // (2 if half else 4)
            continue
        try:
            with safe_open(path, framework="numpy") as stored:
                names = stored.keys()
                count += sum(math.prod(stored.get_slice(name).get_shape()) for name in names)
        except (SafetensorError, OSError) as error:
            raise UsageError(
                f"{path} is not a whole safetensors file ({error}). Download it again; "
                "in a git clone, run `git lfs pull`."
            ) from None
    return count


def fingerprint(files: list[Path], earlier: str = "") -> str:
    """A hash of the files' names and content, the same wherever they are stored."""
    listing = "".join(f"{path.name} {_content_hash(path)}\n" for path in sorted(files))
    return hashlib.sha256((earlier + listing).encode()).hexdigest()[:16]


def _content_hash(path: Path) -> str:
    if path.stat().st_size <= MEMOISE_ABOVE_BYTES:
        return _sha256(path)
    if path.is_symlink():
        # The Hub cache names a large file's blob after its SHA-256.
        blob = path.readlink()
        if blob.parent.name == "blobs" and re.fullmatch("[0-9a-f]{64}", blob.name):
            return blob.name
    stamp, memo = _stamp(path), _memo_path(path)
    with contextlib.suppress(OSError, ValueError):
        known_stamp, digest = memo.read_text().split()
        if known_stamp == stamp:
            return digest
    digest = _sha256(path)
    # A read-only cache only costs time.
    with contextlib.suppress(WriteError, OSError), atomic_path(memo) as partial:
        partial.write_text(f"{stamp} {digest}")
    return digest


def _sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from None


def _stamp(path: Path) -> str:
    # The change time gives away an edit even when the modification time was put back.
    status = path.stat()
    return f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"


def _memo_path(path: Path) -> Path:
    return cache_folder() / "hashes" / hashlib.sha256(bytes(path.resolve())).hexdigest()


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

"""Reading a checkpoint through transformers, and refusing one that would not load faithfully."""

import ctypes
import functools
import inspect
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn

from zobench.errors import UsageError
from zobench.kernels.torch_internals import is_out_of_memory
from zobench.models import quantised
from zobench.models.adapters import head
from zobench.models.adapters.prefix import has_prefix, restore_prefix
from zobench.models.agreement import agree, is_sound
from zobench.models.architecture import POOLING_KEY, vocabulary_size
from zobench.models.files import layout
from zobench.models.files.layout import ModelSource
from zobench.models.internals import forget_ties, quiet_transformers, tied_names
from zobench.models.settings import ModelSettings
from zobench.tasks.kinds import KINDS, Kind


def auto_class(kind: Kind) -> Any:
    return getattr(transformers, KINDS[kind].auto_class)


def dtype_warning(source: ModelSource, settings: ModelSettings, config: Any) -> str | None:
    stored = {str(getattr(each, "dtype", None)) for each in (config, config.get_text_config())}
    if settings.dtype != "float16" or stored.isdisjoint({"bfloat16", "torch.bfloat16"}):
        return None
    return (
        f"{source.name} was saved in bfloat16 and is run in float16, whose narrower range its "
        "activations may exceed. Use --dtype bfloat16 or --dtype float32."
    )


def read_tokenizer_and_config(source: ModelSource, settings: ModelSettings) -> tuple[Any, Any]:
    options = {"local_files_only": True, "trust_remote_code": settings.trust_remote_code}
    with quiet_transformers(), _explained(source):
        config = transformers.AutoConfig.from_pretrained(source.folder, **options)
        tokenizer = _tokenizer(source, **options)
    quantised.require_quantisable(source.name, config, settings)
    if KINDS[settings.kind].output != "logits":
        _read_pooling(source, config)
    if source.adapter and len(tokenizer) > vocabulary_size(config):  # as peft would resize it
        config.get_text_config().vocab_size = len(tokenizer)
    if settings.classes:
        head.fit_config(config, tokenizer, settings.classes)
    return tokenizer, config


@functools.lru_cache(maxsize=1)
def _tokenizer(source: ModelSource, **options: bool) -> Any:
    """Kept, because every run of a grid asks again. An edited file makes another ``source``."""
    return transformers.AutoTokenizer.from_pretrained(source.tokenizer_folder, **options)


def read_module(
    source: ModelSource, settings: ModelSettings, config: Any, device: torch.device, seed: int = 0
) -> Any:
    """The model in its dtype and on its device, with every weight read from the checkpoint."""
    is_quantised, dtype = quantised.is_quantised(config, settings), getattr(torch, settings.dtype)
    tokens, stored = vocabulary_size(config), layout.read_json(source.folder / layout.CONFIG)
    config.get_text_config().vocab_size = (
        stored.get("text_config", stored).get("vocab_size", tokens) if source.adapter else tokens
    )
    with _explained(source), _without_adapter(source) as folder:
        module, report = auto_class(settings.kind).from_pretrained(
            folder,
            config=config,
            dtype=dtype,
            device_map=None if device.type == "cpu" and not is_quantised else device,
            local_files_only=True,
            trust_remote_code=settings.trust_remote_code,
            output_loading_info=True,
            ignore_mismatched_sizes=True,  # reported below, by name
            **quantised.loading_options(settings),
        )
    base = module.base_model
    absent = set(report["missing_keys"]) | {entry[0] for entry in report["mismatched_keys"]}
    if KINDS[settings.kind].is_pooled:
        head.seed_head(module, absent, seed)
    elif "add_pooling_layer" in inspect.signature(type(base).__init__).parameters:
        base.pooler = None
    if is_quantised:
        quantised.round_only_weights(module, dtype)
    _share_head_bias(module, absent)
    random = [name for name, _ in module.named_parameters() if name in absent]
    if random:
        hint = (
            " An encoder without a head fits --suite laptop."
            if KINDS[settings.kind].has_mask
            else ""
        )
        raise UsageError(
            f"{source.name} has no weights of the right shape for {', '.join(random[:3])}"
            f"{' and others' if len(random) > 3 else ''}, which would start at random. "
            f"Give a checkpoint that was saved whole from {type(module).__name__}.{hint}"
        )
    if source.adapter:
        module = _merged(module, source, tokens)
    _move_to_own_memory(module)
    if "untie" in KINDS[settings.kind].own_keys and settings.untie:
        _untie(module)
    if has_prefix(module.config):
        restore_prefix(module, source.folder)
    return module


@contextmanager
def _without_adapter(source: ModelSource) -> Iterator[Path]:
    """transformers would apply an adapter beside the weights, and leave it unmerged."""
    if source.adapter != source.folder:
        yield source.folder
        return
    with tempfile.TemporaryDirectory() as view:
        for path in source.folder.iterdir():
            if path.name != layout.ADAPTER_CONFIG:
                Path(view, path.name).symlink_to(path)
        yield Path(view)


@torch.no_grad()
def _merged(module: Any, source: ModelSource, tokens: int) -> Any:
    try:
        import peft

        names = " ".join(peft.load_peft_weights(str(source.adapter), "cpu"))
        tables = (module.get_input_embeddings(), module.get_output_embeddings())
        adapted = [
            name for name, each in module.named_modules() if each in tables and f"{name}." in names
        ]
        if tokens > vocabulary_size(module.config):
            if not adapted:
                raise ValueError("its tokenizer has added tokens, for which it has no embeddings")
            module.resize_token_embeddings(tokens, mean_resizing=False)
        if adapted:  # or the change to one table would reach the other
            _untie(module)
        with warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("error", ".*missing adapter keys")  # they would stay at zero
            wrapped = peft.PeftModel.from_pretrained(module, source.adapter).eval()
            ids = torch.arange(3, 9, device=module.device)[None]
            expected, module = wrapped(input_ids=ids)[0], wrapped.merge_and_unload()
        if (
            adapted
            and is_sound(expected)
            and not agree(module(input_ids=ids)[0], expected, module.dtype)
        ):
            raise ValueError("merged into the tied weights, it gives other outputs")
        return module
    except Exception as error:  # each kind of adapter fails in its own way
        if is_out_of_memory(error):
            raise
        reason = str(error).strip().partition("\n")[0][:200]
        raise UsageError(
            f"The adapter of {source.name} cannot be merged ({type(error).__name__}: {reason}). "
            "That needs the peft package, and an adapter such as LoRA for this kind of model."
        ) from error


def _read_pooling(source: ModelSource, config: Any) -> None:
    """Note in ``config`` how a sentence-transformers model pools its tokens."""
    modes = [path.parent.name for path in source.folder.glob("*_Dense/config.json")]
    for path in source.folder.glob("*_Pooling/config.json"):
        stored = layout.read_json(path)
        named = stored.get("pooling_mode") or [k for k, v in stored.items() if "_mode_" in k and v]
        modes += [named] if isinstance(named, str) else named
    modes = [re.sub("^pooling_mode_|_tokens?$", "", mode) for mode in modes]
    if modes in (["cls"], ["lasttoken"]):
        setattr(config, POOLING_KEY, modes[0])
    elif modes not in ([], ["mean"]):
        raise UsageError(
            f"{source.name} makes its embeddings by {' and '.join(modes)}, and zobench only by the "
            "mean, first or last token. Choose another --model, or --set kind=classifier."
        )


@contextmanager
def _explained(source: ModelSource) -> Iterator[None]:
    """A checkpoint that transformers rejects is wrong input. Running out of memory is not."""
    try:
        yield
    except Exception as error:  # a damaged file raises whatever its parser does
        if is_out_of_memory(error):
            raise
        reason = str(error).strip().split("\n")[0]
        if "trust_remote_code" in str(error):
            raise UsageError(
                f"{source.name} needs to run Python code of its own. If you have read and trust "
                "that code, set trust_remote_code = true."
            ) from error
        raise UsageError(
            f"transformers cannot load {source.name} ({type(error).__name__}: {reason}). "
            "Save or download it again, or choose another --model."
        ) from error


def _move_to_own_memory(module: nn.Module) -> None:
    """Copy the weights, one at a time, into contiguous memory from torch's allocator.

    As loaded they may be lazy views of their file, or aligned by chance, and the rounding of
    matrix products can depend on alignment.
    """
    # glibc would keep the old buffers resident.
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    for parameter in module.parameters():
        if parameter.is_cpu or not parameter.is_contiguous():
            parameter.data = parameter.data.clone(memory_format=torch.contiguous_format)
            if trim and parameter.nbytes > 1 << 20:
                trim(0)


def _share_head_bias(module: Any, absent: set[str]) -> None:
    """Untied BERT-like heads load their bias under two names, and one would be dead weight."""
    named = dict(module.named_parameters(remove_duplicate=False))
    for alias, name in tied_names(module).items():
        if not (alias.endswith(".bias") and {alias, name} <= named.keys()):
            continue
        if alias in absent or torch.equal(named[alias], named[name]):
            module.get_submodule(alias.removesuffix(".bias")).bias = named[name]


def _untie(module: Any) -> None:
    # Loading with tie_word_embeddings=False instead would give the head random weights.
    output = module.get_output_embeddings()
    if output is not None and output.weight is module.get_input_embeddings().weight:
        output.weight = nn.Parameter(output.weight.detach().clone())
        module.config.tie_word_embeddings = False
        forget_ties(module)

"""Choosing what is trained: all weights, LoRA adapters, a prefix, or parameters by name."""

import copy
import importlib.util
import re
import warnings
from collections import Counter
from collections.abc import Container
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from zobench.errors import UsageError
from zobench.kernels.torch_internals import is_out_of_memory
from zobench.models.adapters.head import head_parameters
from zobench.models.adapters.prefix import add_prefix, has_prefix, prefix_parameters
from zobench.models.settings import ModelSettings

_OTHER_MEDIA = re.compile(r"(^|[._])(vision|visual|image|audio|speech|multi_modal)([._]|$)")


def require_peft(settings: ModelSettings) -> None:
    if settings.trainable == "lora" and importlib.util.find_spec("peft") is None:
        raise UsageError('LoRA needs the peft package. Install it with: pip install ".[lora]"')


def is_for_other_media(name: str) -> bool:
    """Whether a parameter or config key belongs to a part for images or sound."""
    return bool(_OTHER_MEDIA.search(name))


def choose_trainable(module: Any, tokenizer: Any, settings: ModelSettings, seed: int) -> None:
    """Set ``requires_grad`` on exactly the parameters that are to be trained."""
    if settings.trainable == "lora":
        _add_lora(module, settings, seed)
        for name, parameter in head_parameters(module).items() if settings.classes else ():
            parameter.requires_grad_(".base_layer." not in name and parameter.is_floating_point())
    else:
        module.requires_grad_(settings.trainable == "all")
    if settings.trainable == "prefix":
        if not has_prefix(module.config):
            add_prefix(module, tokenizer, settings.prefix_length, seed)
        prefix = prefix_parameters(module)
        if len(prefix[0]) != settings.prefix_length:
            raise UsageError(
                f"The model comes with a prefix of its own. Set prefix_length = {len(prefix[0])}."
            )
        for parameter in prefix:
            parameter.requires_grad_(True)
    for parameter in _matching(module, settings.train_patterns, "train_patterns"):
        parameter.requires_grad_(True)
    for parameter in _matching(module, settings.freeze_patterns, "freeze_patterns"):
        parameter.requires_grad_(False)
    for name, parameter in module.named_parameters():
        if is_for_other_media(name) and not settings.train_other_media:
            parameter.requires_grad_(False)
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise UsageError(
            "There is nothing to train. Make freeze_patterns narrower, or choose weights that "
            "text reaches: the parts for images and sound are never trained."
        )


def merged_state(module: nn.Module, only: Container[str] | None = None) -> dict[str, Tensor]:
    """The state of the plain architecture with any adapters added in. The model is not changed."""
    state = {
        _plain_name(name): tensor
        for name, tensor in module.state_dict().items()
        if ".lora_" not in name and (only is None or _plain_name(name) in only)
    }
    with torch.no_grad():
        for name, layer in _adapted(module).items():
            if name in state:
                weight = _adapted_weight(layer)
                state[name] = (weight + layer.get_delta_weight("default")).to("cpu", weight.dtype)
    return state


def write_adapter(module: Any, base_name: str, has_head: bool, folder: Path) -> None:
    """A folder that ``peft.PeftModel.from_pretrained`` reads, with a classifier's whole head."""
    import peft

    head = {
        _plain_name(n) for n in (head_parameters(module) if has_head else ()) if ".lora_" not in n
    }
    owners = {"pooler" if ".pooler." in name else name.partition(".")[0] for name in head}
    # peft cannot both adapt a layer and replace it, so the head's adapters are merged.
    state = merged_state(module, head)
    for name, tensor in peft.get_peft_model_state_dict(module, save_embedding_layers=False).items():
        if owners.isdisjoint(name.split(".")[:2]):
            state[name] = tensor
    config = copy.deepcopy(module.peft_config["default"])
    config.base_model_name_or_path, config.inference_mode = base_name, True
    config.modules_to_save = sorted(owners) or None
    config.save_pretrained(folder)
    tensors = {f"base_model.model.{name}": tensor.detach().cpu() for name, tensor in state.items()}
    save_file(tensors, folder / "adapter_model.safetensors", {"format": "pt"})


def _matching(module: nn.Module, patterns: tuple[str, ...], setting: str) -> list[nn.Parameter]:
    # A tied parameter answers to each of its names, and an adapted one to its usual name too.
    named = dict(module.named_parameters(remove_duplicate=False))
    named |= {_plain_name(name): value for name, value in named.items()}
    found = []
    for pattern in patterns:
        matches = [value for name, value in named.items() if fnmatchcase(name, pattern)]
        if not matches:
            names = list(named)
            examples = ", ".join(names[:: max(len(names) // 5, 1)])
            raise UsageError(
                f"{pattern!r} in {setting} matches no parameter. A pattern must match a whole "
                f"name, with * for any text. This model has names such as: {examples}."
            )
        found += matches
    return found


def _add_lora(module: Any, settings: ModelSettings, seed: int) -> None:
    require_peft(settings)
    import peft

    matrices = [name for name, value in module.named_parameters() if value.ndim == 2]
    choices = ", ".join(dict.fromkeys(name.split(".")[-2] for name in matrices if "." in name))
    fix = f"Set lora_targets to some of: {choices}."
    names = [name for name, _ in module.named_modules()]
    for target in settings.lora_targets:
        # peft is content if any one target exists, which would hide a misspelt one.
        if not any(f".{name}".endswith(f".{target}") for name in names):
            raise UsageError(f"The model has no module {target!r} for LoRA. {fix}")
    config = peft.LoraConfig(
        r=settings.lora_rank,
        lora_alpha=settings.lora_alpha,
        target_modules=list(settings.lora_targets) or None,
    )
    # peft draws from the global generator, on the CPU.
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.default_generator.manual_seed(seed)
        try:
            peft.inject_adapter_in_model(config, module)
        except Exception as error:  # layers that peft does not know fail in any way
            if is_out_of_memory(error):
                raise
            reason = str(error).partition("\n")[0]
            raise UsageError(f"peft cannot add LoRA to this model ({reason}). {fix}") from error
    uses = Counter(id(value) for _, value in module.named_parameters(remove_duplicate=False))
    for name, layer in _adapted(module).items():
        if uses[id(_adapted_weight(layer))] > 1:
            raise UsageError(
                f"{name.removesuffix('.weight')} shares its weights with another module, so its "
                "adapter could not be merged on export. Leave it out of lora_targets."
            )


def _adapted(module: nn.Module) -> dict[str, Any]:
    """Each adapter, by the name that its weight has in the plain architecture."""
    return {
        _plain_name(f"{name}.{_weight_name(layer)}"): layer
        for name, layer in module.named_modules()
        if hasattr(layer, "lora_A")
    }


def _weight_name(layer: Any) -> str:
    # A layer's experts are stacked in a few tensors, each with an adapter wrapped around the last.
    return getattr(layer, "parameter_name", "weight")


def _adapted_weight(layer: Any) -> Tensor:
    return getattr(layer.get_base_layer(), _weight_name(layer))


def _plain_name(name: str) -> str:
    return ".".join(part for part in name.split(".") if part != "base_layer")

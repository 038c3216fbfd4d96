"""Telling masked, causal and encoder models apart by their configuration."""

from typing import Any

from zobench.errors import UsageError
from zobench.tasks.kinds import KINDS, Kind

_ARCHITECTURES = {
    "masked": "a masked language model",
    "causal": "a causal language model",
    "encoder": "an encoder without a language-model head",
}


def require_kind(name: str, config: dict[str, Any], wanted: Kind) -> None:
    """Refuse a model that cannot be scored as ``wanted``, naming a suite that fits it."""
    found = _architecture(name, config)
    # Of a model's own code nothing can be told.
    if found is None or found in KINDS[wanted].checkpoints:
        return
    suite = next(kind.suite for kind in KINDS.values() if kind.checkpoints[0] == found)
    raise UsageError(
        f"{name} is {_ARCHITECTURES[found]}, but this suite needs {KINDS[wanted].model}. "
        f"Use --suite {suite}, or choose another --model."
    )


def _architecture(name: str, config: dict[str, Any]) -> str | None:
    if not isinstance(config.get("model_type"), str):
        raise UsageError(f"The config.json of {name} has no model_type. Give a transformers model.")
    if config.get("is_encoder_decoder"):
        raise UsageError(
            f"{name} is an encoder-decoder model, which no suite takes. "
            "Choose a masked, causal or encoder --model, or train this one with zobench.ZOTrainer."
        )
    architecture = str((config.get("architectures") or [""])[0])
    if architecture.endswith(("ForMaskedLM", "ForPreTraining", "WithLMHeadModel")):
        return "masked"
    if architecture.endswith(("ForCausalLM", "LMHeadModel")):
        return "causal"

    from transformers.models.auto import modeling_auto as auto  # slow: it imports torch

    model_type = config["model_type"]
    if model_type in auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES:
        return "encoder" if architecture else "masked"
    if model_type in auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        return "causal"
    return "encoder" if model_type in auto.MODEL_MAPPING_NAMES else None

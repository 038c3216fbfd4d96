"""Telling masked, causal and encoder models apart by their configuration."""

from typing import Any

from zobench.errors import UsageError
from zobench.tasks.example import Kind

SUITES = {"masked": "roberta", "causal": "opt", "encoder": "laptop"}
DESCRIPTIONS = {
    "masked": "a masked language model",
    "causal": "a causal language model",
    "encoder": "an encoder without a language-model head",
}


def require_kind(name: str, config: dict[str, Any], wanted: Kind) -> None:
    """Refuse a model that cannot be scored as ``wanted``, naming a suite that fits it."""
    found = _kind(name, config)
    # A masked model without its head is an encoder. Of a model's own code nothing can be told.
    if found in (wanted, None) or (found, wanted) == ("masked", "encoder"):
        return
    assert found is not None
    needed = "an encoder" if wanted == "encoder" else DESCRIPTIONS[wanted]
    raise UsageError(
        f"{name} is {DESCRIPTIONS[found]}, but this suite needs {needed}. "
        f"Use --suite {SUITES[found]}, or choose another --model."
    )


def _kind(name: str, config: dict[str, Any]) -> Kind | None:
    if not isinstance(config.get("model_type"), str):
        raise UsageError(f"The config.json of {name} has no model_type. Give a transformers model.")
    if config.get("is_encoder_decoder"):
        raise UsageError(
            f"{name} is an encoder-decoder model, which no suite takes. "
            "Choose a masked, causal or encoder --model."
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

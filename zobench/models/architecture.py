"""What the rest of the package needs to know about an architecture, read from its config."""

from typing import Any

from zobench.errors import UsageError
from zobench.tasks.kinds import KINDS, Kind

# These count positions from the padding id plus one, as fairseq did.
_POSITIONS_AFTER_PADDING = frozenset(
    {
        "camembert",
        "data2vec-text",
        "ibert",
        "longformer",
        "luke",
        "mpnet",
        "roberta",
        "roberta-prelayernorm",
        "xlm-roberta",
        "xlm-roberta-xl",
        "xmod",
    }
)
POOLING_KEY = "zobench_pooling"
_ARCHITECTURES = {
    "masked": "a masked language model",
    "causal": "a causal language model",
    "encoder": "an encoder without a language-model head",
}


def first_position(config: Any) -> int:
    """The position id of a sequence's first token."""
    return config.pad_token_id + 1 if config.model_type in _POSITIONS_AFTER_PADDING else 0


def position_limit(config: Any) -> int | None:
    """The length of the longest sequence that the model takes, if it has a limit."""
    text = config.get_text_config()
    limit = getattr(text, "max_position_embeddings", None) or getattr(text, "max_seq_len", None)
    return limit - first_position(config) if limit and limit > 0 else None


def pooling_of(config: Any) -> str:
    """How a sentence encoder makes one vector of its tokens: ``mean``, ``cls`` or ``lasttoken``."""
    return getattr(config, POOLING_KEY, "mean")


def vocabulary_size(config: Any) -> int:
    return config.get_text_config().vocab_size


def full_attention_length(config: Any) -> float:
    """Up to this length a sequence is too short for any local attention window to matter."""
    text = config.get_text_config()
    names = ("sliding_window", "attention_chunk_size", "window_size")
    windows = [getattr(text, name, None) for name in names]
    # Some models give a window's width, others its radius.
    return min((size // 2 for size in windows if isinstance(size, int) and size > 0), default=1e18)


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

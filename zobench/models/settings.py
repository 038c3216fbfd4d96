"""How a model is to be loaded and which of its weights are trained."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, get_args

from zobench.errors import UsageError, unknown
from zobench.tasks.example import Kind

DTYPES = ("float32", "float16", "bfloat16", "float64")
Trainable = Literal["all", "lora", "pattern"]


@dataclass(frozen=True)
class ModelSettings:
    kind: Kind
    device: str = "cpu"
    dtype: str = "float32"
    untie: bool = True
    """Give a masked model an output matrix of its own. Other kinds ignore this."""
    bos_token_id: int | None = None
    """What a causal prompt starts with. None is the tokenizer's convention, and 0 for OPT."""
    trainable: Trainable = "all"
    train_patterns: tuple[str, ...] = ()
    """With ``trainable="pattern"``, shell-style patterns for the parameters to train."""
    freeze_patterns: tuple[str, ...] = ()
    """Patterns for parameters that are never trained."""
    lora_rank: int = 8
    lora_alpha: float = 16
    lora_targets: tuple[str, ...] = ()
    """The names of the modules to adapt. Empty is peft's default for the architecture."""
    trust_remote_code: bool = False

    @classmethod
    def from_stored(cls, config: Mapping[str, Any], **changes: Any) -> Self:
        """As a stored run loaded its model. Keys that it lacks keep their defaults."""
        known = {field.name: config[field.name] for field in fields(cls) if field.name in config}
        return cls(**known | changes)

    def __post_init__(self) -> None:
        for what, value, choices in (
            ("model kind", self.kind, get_args(Kind)),
            ("dtype", self.dtype, DTYPES),
            ("trainable setting", self.trainable, get_args(Trainable)),
        ):
            if value not in choices:
                raise unknown(what, value, choices)
        if self.trainable == "pattern" and not self.train_patterns:
            raise UsageError('trainable = "pattern" needs train_patterns, such as ["*.bias"].')
        if self.trainable != "pattern" and self.train_patterns:
            raise UsageError('train_patterns has no effect unless you set trainable = "pattern".')
        if self.lora_rank < 1 or not self.lora_alpha > 0:
            raise UsageError("lora_rank and lora_alpha must be positive.")

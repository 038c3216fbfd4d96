"""How a model is to be loaded and which of its weights are trained."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, get_args

from zobench.errors import UsageError, unknown
from zobench.tasks.kinds import KINDS, Kind

DTYPES = ("float32", "float16", "bfloat16", "float64")
Trainable = Literal["all", "lora", "pattern", "prefix"]
Matmul = Literal["float32", "tf32"]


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
    prefix_length: int = 5
    """With ``trainable="prefix"``, the number of trained keys and values in each layer."""
    chat_template: bool = False
    """Give a causal model each prompt as the user's turn in its chat template."""
    matmul: Matmul = "float32"
    """The precision of float32 matrix products. Loading sets it for the whole process."""
    train_other_media: bool = False
    """Also train the parts for images and sound, which text never reaches. For old runs."""
    quantize: Literal["int8", "nf4"] | None = None
    """Hold the frozen linear layers' weights in 8 or 4 bits."""
    classes: tuple[str, ...] = ()
    """For a classifier, the names of the task's classes."""

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], **changes: Any) -> Self:
        """From a suite's keys. Those that it lacks keep their defaults."""
        known = {field.name: keys[field.name] for field in fields(cls) if field.name in keys}
        known |= {name: tuple(value) for name, value in known.items() if isinstance(value, list)}
        return cls(**known | changes)

    def __post_init__(self) -> None:
        for what, value, choices in (
            ("model kind", self.kind, tuple(KINDS)),
            ("dtype", self.dtype, DTYPES),
            ("trainable setting", self.trainable, get_args(Trainable)),
            ("matmul", self.matmul, get_args(Matmul)),
        ):
            if value not in choices:
                raise unknown(what, value, choices)
        if self.trainable == "pattern" and not self.train_patterns:
            raise UsageError('trainable = "pattern" needs train_patterns, such as ["*.bias"].')
        if self.trainable != "pattern" and self.train_patterns:
            raise UsageError('train_patterns has no effect unless you set trainable = "pattern".')
        if self.lora_rank < 1 or not self.lora_alpha > 0:
            raise UsageError("lora_rank and lora_alpha must be positive.")
        if self.prefix_length < 1:
            raise UsageError("prefix_length must be at least 1.")
        if self.trainable == "prefix" and not KINDS[self.kind].has_head:
            raise UsageError(
                'trainable = "prefix" is for masked and causal models. Use "lora" for others.'
            )
        if self.chat_template and not KINDS[self.kind].is_causal:
            raise UsageError("chat_template is for causal models. Remove it, or use --suite opt.")
        if self.chat_template and self.bos_token_id is not None:
            raise UsageError("A chat template decides how a prompt starts. Remove bos_token_id.")

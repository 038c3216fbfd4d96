"""A frozen base model in 8 or 4 bits, through bitsandbytes.

Only the weights are rounded. Rounded activations would change with every probe, by far more than
the probe itself changes the loss.
"""

import functools
import importlib.util
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from zobench.errors import UsageError
from zobench.models.settings import ModelSettings


def is_quantised(config: Any, settings: ModelSettings) -> bool:
    return bool(settings.quantize or getattr(config, "quantization_config", None))


def require_quantisable(name: str, config: Any, settings: ModelSettings) -> None:
    stored = dict(getattr(config, "quantization_config", None) or {})
    if settings.quantize and stored:
        raise UsageError(f"{name} is already quantised. Remove quantize.")
    if is_quantised(config, settings) and settings.trainable not in ("lora", "prefix"):
        raise UsageError(
            f'{name} is quantised, so its weights cannot be perturbed. Set trainable = "lora" or '
            '"prefix", or use the unquantised model.'
        )
    is_ours = settings.quantize or stored.get("quant_method") == "bitsandbytes"
    if is_ours and importlib.util.find_spec("bitsandbytes") is None:
        raise UsageError('Quantised weights need bitsandbytes: pip install ".[quantize]"')


def loading_options(settings: ModelSettings) -> dict[str, Any]:
    """For ``from_pretrained``."""
    if settings.quantize is None:
        return {}
    options: dict[str, Any] = {"load_in_8bit": True, "llm_int8_threshold": 0.0}
    if settings.quantize == "nf4":
        options = {"load_in_4bit": True, "bnb_4bit_quant_type": "nf4"}
        options["bnb_4bit_compute_dtype"] = getattr(torch, settings.dtype)
    if settings.classes:  # by itself, transformers spares only a head's last layer
        options["llm_int8_skip_modules"] = ["classifier", "pre_classifier", "score", ".*pooler"]
    return {"quantization_config": transformers.BitsAndBytesConfig(**options)}


def round_only_weights(module: nn.Module, dtype: torch.dtype) -> None:
    for layer in module.modules():
        if type(layer).__name__ == "Linear8bitLt":
            layer.__class__ = _weight_only(type(layer))  # type: ignore[arg-type]
        elif type(layer).__name__ == "Linear4bit":
            # On some CPUs it would otherwise compute in bfloat16, whatever it is told.
            vars(layer).update(compute_dtype=dtype, support_avx512bf16_for_cpu=False)


def held_bytes(module: nn.Module) -> int:
    """The parameters, with the scales of quantised ones."""
    scales = (getattr(getattr(p, "quant_state", None), "absmax", None) for p in module.parameters())
    return sum(tensor.nbytes for tensor in (*module.parameters(), *scales) if tensor is not None)


@functools.cache
def _weight_only(int8_layer: Any) -> type:
    class WeightOnly(int8_layer):
        def forward(self, inputs: Tensor) -> Tensor:
            weight = self.weight.data.to(inputs.dtype).mul_(self.weight.SCB[:, None] / 127)
            return nn.functional.linear(inputs, weight, self.bias)

    return WeightOnly

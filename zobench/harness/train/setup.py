"""The suite that trains one file: which form of the model, and how many rows to hold out."""

import importlib.util
import math
from collections.abc import Iterator, Mapping
from typing import Any

from zobench.errors import UsageError
from zobench.harness.train.layouts import Layout
from zobench.models.files.reading import read_tokenizer_and_config
from zobench.models.locate import ModelSource, locate
from zobench.models.settings import ModelSettings
from zobench.suites.reading import ResolvedSuite, load_suite
from zobench.training import machine

TASK = "data"
_BYTES_PER_WEIGHT = {"float32": 4, "bfloat16": 2, "nf4": 0.7}
_USABLE_MEMORY = 0.6  # the rest is for activations, and for checking the export
# Weights times characters that an evaluation gets through in a second, roughly.
_EVALUATED = {"cpu": 4e11, "accelerator": 4e13}
_EVALUATION_SHARE, _EVALUATION_SECONDS = 0.007, 10
_WIZO_RATE_PER_ROW = 1 / 32  # where its search starts
_LEAST_HELD_OUT, _MOST_HELD_OUT = 16, 500


def suites(
    layout: Layout,
    model: str,
    method: str,
    keys: Mapping[str, Any],
    task: Mapping[str, Any],
    within: float = math.inf,
) -> Iterator[ResolvedSuite]:
    """One for each form in which the model may fit the device, the most exact first."""
    kind = "classifier" if layout.has_classes else "causal"
    source = _located(model, kind, layout)
    device = machine.resolve_device(keys.get("device", "auto"))
    work = _EVALUATED["cpu" if device == "cpu" else "accelerator"]
    work *= min(_EVALUATION_SHARE * within, _EVALUATION_SECONDS)
    affordable = max(int(work / source.weight_count / layout.characters), _LEAST_HELD_OUT)
    held_out = min(affordable, _MOST_HELD_OUT, max(layout.rows // 10, 2))
    declared = layout.task | dict(task)
    declared["data"] = {"held_out": held_out, **layout.task["data"]}
    base: dict[str, Any] = {"name": "train", "kind": kind, "model": model, "methods": [method]}
    base |= {"tasks": [TASK], "task": {TASK: declared}, "seeds": [0], "freeze_patterns": []}
    base |= {"train_size": layout.rows, "dev_size": held_out, "test_size": layout.rows}
    # On the real clock, since the time is a promise and nothing is ranked.
    base |= {"budget": "wallclock", "clock": "measured", "limit": 1, "evaluations": 5}
    base |= {"select_by": "dev_loss", "wants_gpu": False, "anchor_size": 128}
    base["checkpoint_seconds"] = max(30, source.weight_count / 1e7)
    base["batch_size"] = keys.get("batch_size", 32 if layout.has_classes else 16)
    if method == "wizo" and "lr" not in keys and isinstance(base["batch_size"], int):
        base["wizo.lr"] = _WIZO_RATE_PER_ROW * base["batch_size"]
    if "answer_column" in declared:
        base["chat_template"] = _has_chat_template(source, keys)
        if not base["chat_template"] and "more" in declared["columns"]:
            declared["template"] += "\n\n"
    for form in _forms(source, device, keys):
        yield load_suite("laptop" if layout.has_classes else "opt", base | form | dict(keys))


def _located(model: str, kind: str, layout: Layout) -> ModelSource:
    source = locate(model, "classifier")  # which any kind of model can be
    try:
        return locate(model, kind)
    except UsageError:
        raise UsageError(
            f"The file holds {layout.description}, which needs a model that generates text, and "
            f"{source.name} does not. Choose another --model, or give --label-column."
        ) from None


def _has_chat_template(source: ModelSource, keys: Mapping[str, Any]) -> bool:
    settings = ModelSettings("causal", trust_remote_code=keys.get("trust_remote_code", False))
    return bool(read_tokenizer_and_config(source, settings)[0].chat_template)


def _forms(source: ModelSource, device: str, keys: Mapping[str, Any]) -> list[dict[str, str]]:
    if {"dtype", "quantize"} & keys.keys():
        return [{"dtype": "float32"} | ({"trainable": "lora"} if "quantize" in keys else {})]
    forms = {name: {"dtype": name} for name in ("float32", "bfloat16")}
    if all(map(importlib.util.find_spec, ("bitsandbytes", "peft"))):
        forms["nf4"] = {"dtype": "bfloat16", "quantize": "nf4", "trainable": "lora"}
    room = _USABLE_MEMORY * machine.memory_capacity(device) / source.weight_count
    return [form for name, form in forms.items() if _BYTES_PER_WEIGHT[name] <= room]

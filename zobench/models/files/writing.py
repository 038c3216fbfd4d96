"""Writing a model as an ordinary transformers folder, and loading it again to be sure of it."""

import logging
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from zobench.errors import ZobenchError
from zobench.kernels.matmul import true_float32
from zobench.models.adapters.prefix import has_prefix, restore_prefix, stored_names
from zobench.models.adapters.trainable import merged_state
from zobench.models.agreement import agree, is_sound, made_up_sequences, relative_error
from zobench.models.files.reading import auto_class
from zobench.models.internals import quiet_transformers
from zobench.models.quantised import round_only_weights
from zobench.models.settings import ModelSettings
from zobench.tasks.kinds import KINDS

log = logging.getLogger(__name__)


class ExportError(ZobenchError):
    """What was written does not load as the model that was scored."""


def write_model(module: Any, tokenizer: Any, settings: ModelSettings, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with quiet_transformers():
        module.save_pretrained(folder, state_dict=_stored_state(module))
        tokenizer.save_pretrained(folder)
        _check(module, tokenizer, settings, folder)
    if has_prefix(module.config):
        log.warning(
            "A prefix cannot be merged into the weights. zobench applies it when it loads this "
            'folder; plain transformers needs the lines under "Exported models" in '
            "docs/reference/models.md."
        )


def _stored_state(module: Any) -> dict[str, Tensor]:
    renamed = stored_names(module.config)
    state = {renamed.get(name, name): tensor for name, tensor in merged_state(module).items()}
    if not getattr(module.config, "tie_word_embeddings", True):
        # An untied model loads each name by itself, even the head's aliased bias.
        seen = set()
        for name, tensor in state.items():
            if tensor.data_ptr() in seen:
                state[name] = tensor.clone()
            seen.add(tensor.data_ptr())
    if getattr(module.base_model, "layers_are_rescaled", False) and module.config.rescale_every > 0:
        # RWKV divides these in place when it first runs, and will do so again after loading.
        for block in range(module.config.num_hidden_layers):
            for matrix in ("attention.output", "feed_forward.value"):
                name = f"{module.base_model_prefix}.blocks.{block}.{matrix}.weight"
                state[name] = state[name] * 2 ** (block // module.config.rescale_every)
    return state


@torch.no_grad()
def _check(module: Any, tokenizer: Any, settings: ModelSettings, folder: Path) -> None:
    ids = torch.from_numpy(made_up_sequences(module.config, tokenizer)[0])[None]
    output = KINDS[settings.kind].output
    advice = "The run's scores stand, but this export is not to be used. Please report it."
    with true_float32(), torch.random.fork_rng(devices=[]):
        expected = module(input_ids=ids.to(module.device), return_dict=True)[output].cpu()
        try:
            # On the CPU, where the file can stay mapped: a GPU may not hold the model twice.
            again = auto_class(settings.kind).from_pretrained(
                folder,
                dtype=module.dtype,
                local_files_only=True,
                trust_remote_code=settings.trust_remote_code,
            )
            round_only_weights(again, module.dtype)
            if has_prefix(again.config):
                restore_prefix(again, folder)
            found = again(input_ids=ids, return_dict=True)[output]
        except Exception as error:  # whatever transformers makes of a wrong folder
            reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            raise ExportError(
                f"The exported {type(module).__name__} does not load again ({reason}). {advice}"
            ) from error
    if is_sound(expected) and not agree(found, expected, module.dtype, bool(settings.classes)):
        raise ExportError(
            f"Loaded again, the exported {type(module).__name__} is not the model that was scored: "
            f"its outputs are {relative_error(found, expected):.2%} off. {advice}"
        )

"""A finished run's selected weights, as an ordinary transformers folder."""

import functools
import logging
import os
import shutil
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from zobench import files, registry
from zobench.errors import DamagedFileError, NewerFormatError, UsageError, ZobenchError
from zobench.executors.context import Context, ProgressUpdate
from zobench.files import PathLike, WriteError
from zobench.harness.progress import LINE_SECONDS
from zobench.kernels.backends import choice_giving
from zobench.migrations import LATEST, upgraded_replay
from zobench.models.adapters.trainable import write_adapter
from zobench.models.loading import load
from zobench.models.locate import ModelSource, locate
from zobench.models.quantised import is_quantised
from zobench.models.settings import ModelSettings
from zobench.models.usage import Usage
from zobench.registry import split_variant
from zobench.results.run import Run
from zobench.results.schema import RunInfo
from zobench.tensor_files import checksum, read_tree
from zobench.training import machine
from zobench.training.optimizers import build_optimizer
from zobench.training.state.checkpoint import set_weights
from zobench.training.state.folder import OutputFolder
from zobench.training.state.replay import Replay, Replayer, ReplayError

log = logging.getLogger(__name__)


def write_run_model(
    folder: Path,
    run: Run,
    target: Path,
    plugin: registry.Method | None,
    model: PathLike | None,
    device: str | None,
    adapter: bool,
) -> None:
    results, info, step = OutputFolder(folder), run.info, int(run.selected("step"))
    replay_path, saved = results.replay(info.run_id), results.weights(info.run_id, step)
    if not replay_path.exists():
        raise UsageError(f"{replay_path} is missing. Give the folder that the run was written to.")
    replay = upgraded_replay(read_tree(replay_path), info.backend)
    weights = _saved_weights(saved)
    if info.first_order and weights is None and step:
        raise UsageError(
            f"{info.method} used gradients, so it cannot be replayed, and its file in weights/ is "
            "missing. Run it again into another --out."
        )

    replaying = weights is None and step > 0
    device = machine.resolve_device(
        device or ("auto" if replaying and info.config["device"] != "cpu" else "cpu")
    )
    # A result file is data: it does not get to decide whose code is run.
    trusted = info.config["trust_remote_code"] and model is not None
    settings = ModelSettings.from_keys(info.config, device=device, trust_remote_code=trusted)
    base = _base_model(info, model)
    if adapter and base.adapter:
        raise UsageError("The run began from another adapter, so only a merged model is whole.")
    loaded = load(base, settings, info.seed)
    if (
        is_quantised(loaded.module.config, settings)
        and settings.trainable == "lora"
        and not adapter
    ):
        raise UsageError(
            "LoRA cannot be merged into quantised weights without loss. Add --adapter."
        )
    parameters, usage = loaded.trainable(), Usage(loaded, base, info.config.get("usage", {}))
    if weights is not None:
        set_weights(parameters, weights)
    elif replaying:
        _replay(info, plugin or _method(info), parameters, replay, step)
    if checksum(parameters.values()) != replay["weights_checksum"]:
        raise ReplayError(_why_different(info, device))
    if adapter:
        name = base.name if "/" in base.name else str(base.folder)
        write = functools.partial(write_adapter, loaded.module, name, bool(settings.classes))
    write_folder([write if adapter else loaded.save_pretrained, usage.write], target)


def _saved_weights(path: Path) -> dict[str, Any] | None:
    try:
        return read_tree(path) if path.exists() else None
    except DamagedFileError as error:
        log.warning("%s Replaying the run instead.", error)
        return None


def _base_model(info: RunInfo, given: PathLike | None) -> ModelSource:
    name = os.fspath(given) if given else files.recall_path(info.model_fingerprint) or info.model
    try:
        source = locate(name, info.config["kind"])
    except UsageError as error:
        if given:
            raise
        raise UsageError(
            f"Cannot find the base model {info.model}. Give its folder with --model."
        ) from error
    if source.fingerprint != info.model_fingerprint:
        raise UsageError(
            f"{name} differs from the model that the run started from. Give that one with --model."
        )
    return source


def _method(info: RunInfo) -> registry.Method:
    try:
        # Only a name comes from the result file, never a path to code.
        base = split_variant(info.method)[0]
        name = base if base in registry.available() else ""
        return registry.find(name or files.recall_path(info.method_fingerprint) or "")
    except UsageError as error:
        raise UsageError(
            f"Cannot find the method {info.method}. Give it as --method FILE.py:Class."
        ) from error


def _replay(
    info: RunInfo,
    method: registry.Method,
    parameters: dict[str, Any],
    replay: dict[str, Any],
    steps: int,
) -> None:
    if info.method_fingerprint not in (method.fingerprint, *method.earlier_fingerprints):
        raise UsageError(
            f"{info.method} has been edited since the run. Give the old file with --method."
        )
    if info.arithmetic > LATEST:
        raise NewerFormatError(f"A later zobench made this run of {info.method}. Upgrade zobench.")
    rounding = info.config["rounding"]
    optimizer = build_optimizer(
        method, parameters, info.hyperparameters, info.seed, rounding, info.arithmetic
    )
    optimizer.backend_choice = choice_giving(replay["backend"])
    replayer = Replayer(Replay(replay["losses"].tolist(), steps), optimizer)
    replayer.finish(Context(report=_printing_now_and_then()))
    if not optimizer.replayable:
        raise UsageError(f"{info.method} cannot be replayed, and its file in weights/ is missing.")
    if checksum(parameters.values()) != replay["weights_checksum"]:
        # Format 2 also visited tensors that a step left alone, which turned each −0 into 0.
        for parameter in parameters.values():
            parameter.detach().add_(0.0)


def _printing_now_and_then() -> Callable[[ProgressUpdate], None]:
    printed_at = time.monotonic()

    def report(update: ProgressUpdate) -> None:
        nonlocal printed_at
        if time.monotonic() - printed_at >= LINE_SECONDS:
            print(update.text, file=sys.stderr, flush=True)
            printed_at = time.monotonic()

    return report


def _why_different(info: RunInfo, device: str) -> str:
    then = {"hardware": info.hardware, **info.versions}
    now = {"hardware": machine.describe_hardware(device), **machine.library_versions()}
    changes = [
        f"{name} was {then[name]} and is {now.get(name, 'absent')}"
        for name in then
        if then[name] != now.get(name)
    ]
    return (
        "The rebuilt weights do not match the run's checksum, so nothing was written. Another "
        f"device or version rounds differently{': ' + '; '.join(changes) if changes else ''}. "
        "Export where the run was made, or run it again with --set save=true."
    )


def write_folder(parts: Sequence[Callable[[Path], object]], target: Path) -> None:
    """Whole or not at all."""
    partial = target.absolute().with_name(f".{target.absolute().name}.{os.getpid()}.partial")
    try:
        for write in parts:
            write(partial)
        partial.replace(target)
    except ZobenchError:
        raise  # the folder was written, and failed its check
    except Exception as error:  # safetensors has its own error for a full disk
        raise WriteError(
            f"Cannot write {target}: {error}. Free some space or choose another --out."
        ) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)

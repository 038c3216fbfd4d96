"""Everything that a run needs to go on where it stopped."""

from array import array
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from zobench.results.schema import Evaluation
from zobench.tensor_files import in_memory, open_tree, write_tree
from zobench.training.costs import CostCounter
from zobench.training.machine import describe_hardware
from zobench.training.trainer import Trainer


@dataclass
class Record:
    """What a run has found so far."""

    curve: list[Evaluation] = field(default_factory=list)
    loss_sum: float = 0.0
    """Of the training losses since the latest evaluation."""
    next_evaluation: int = 1
    selected_checksum: str = ""
    peak_memory_bytes: int = 0
    disturbed: bool = False
    warnings: list[str] = field(default_factory=list)
    extra_steps: list[int] = field(default_factory=list)
    """Those that were evaluated only for ``evaluate_at``."""


def losses_tensor(losses: array) -> torch.Tensor:
    """In float32 when that loses nothing, as it does not for a model's loss."""
    wide = torch.from_numpy(np.array(losses, dtype=np.float64))
    return wide.float() if torch.equal(wide.float().double(), wide) else wide


def save_checkpoint(path: Path, trainer: Trainer, record: Record) -> None:
    state = {"weights": trainer.problem.parameters, "optimizer": trainer.optimizer.state_dict()}
    write_tree(path, state | _progress(trainer, record))


def save_progress(path: Path, run_id: str, trainer: Trainer, record: Record) -> None:
    """A checkpoint without the weights and the optimizer's state, which its losses rebuild."""
    about = {"run_id": run_id, "hardware": describe_hardware(trainer.device)}
    sample = {"weight_sample": asdict(trainer.movement.sample())}
    write_tree(path, about | sample | _progress(trainer, record))


def _progress(trainer: Trainer, record: Record) -> dict[str, Any]:
    return {
        "ledger": asdict(trainer.costs),
        "losses": losses_tensor(trainer.losses),
        "micro_batch_size": trainer.micro_batch.size,
        "record": asdict(record),
    }


def load_checkpoint(path: Path, trainer: Trainer) -> Record:
    """Put ``trainer`` in the stored state. A damaged file raises before anything is changed."""
    tree = open_tree(path)
    set_weights(trainer.problem.parameters, _OnDemand(tree["weights"]))
    load = trainer.optimizer.load_state_dict
    # A method's own loader may do anything to the dict that it is given.
    load(
        _state_on_demand(tree["optimizer"])
        if load.__module__.startswith("zobench.")
        else in_memory(tree["optimizer"])
    )
    return restore_progress(tree, trainer)


def restore_progress(tree: dict[str, Any], trainer: Trainer) -> Record:
    trainer.costs = CostCounter.restored(tree["ledger"])
    trainer.losses = array("d", in_memory(tree["losses"]).tolist())
    trainer.micro_batch.size = min(trainer.micro_batch.size, tree["micro_batch_size"])
    curve = [Evaluation(**row) for row in tree["record"].pop("curve")]
    return Record(curve, **tree["record"])


class _OnDemand(Mapping):
    """Reads an entry whenever it is asked for, so that the host holds one at a time."""

    def __init__(self, stored: dict) -> None:
        self._stored = stored

    def __getitem__(self, key: Any) -> Any:
        return in_memory(self._stored[key])

    def __iter__(self) -> Iterator:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)


def _state_on_demand(node: Any) -> Any:
    """A state dict whose entries for the parameters stay on disk until they are used."""
    if not isinstance(node, dict):
        return in_memory(node)
    per_parameter = "state" if "param_groups" in node else None
    return {
        key: _OnDemand(value) if key == per_parameter else _state_on_demand(value)
        for key, value in node.items()
    }


@torch.no_grad()
def set_weights(parameters: dict[str, Any], values: Mapping[str, torch.Tensor]) -> None:
    for name, parameter in parameters.items():
        parameter.copy_(values[name])

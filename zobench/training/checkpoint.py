"""Everything that a run needs to go on where it stopped."""

from array import array
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from zobench.results.schema import Evaluation
from zobench.tensor_files import read_tree, write_tree
from zobench.training.ledger import Ledger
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


def losses_tensor(losses: array) -> torch.Tensor:
    """In float32 when that loses nothing, as it does not for a model's loss."""
    wide = torch.from_numpy(np.array(losses, dtype=np.float64))
    return wide.float() if torch.equal(wide.float().double(), wide) else wide


def save_checkpoint(path: Path, trainer: Trainer, record: Record) -> None:
    tree = {
        "weights": trainer.problem.parameters,
        "optimizer": trainer.optimizer.state_dict(),
        "ledger": asdict(trainer.ledger),
        "losses": losses_tensor(trainer.losses),
        "micro_batch_size": trainer.micro_batch.size,
        "record": asdict(record),
    }
    write_tree(path, tree)


def load_checkpoint(path: Path, trainer: Trainer) -> Record:
    """Put ``trainer`` in the stored state. A damaged file raises before anything is changed."""
    tree = read_tree(path)
    set_weights(trainer.problem.parameters, tree.pop("weights"))
    trainer.optimizer.load_state_dict(tree["optimizer"])
    trainer.ledger = Ledger(**tree["ledger"])
    trainer.losses = array("d", tree["losses"].tolist())
    trainer.micro_batch.size = min(trainer.micro_batch.size, tree["micro_batch_size"])
    curve = [Evaluation(**row) for row in tree["record"].pop("curve")]
    return Record(curve, **tree["record"])


@torch.no_grad()
def set_weights(parameters: dict[str, Any], values: dict[str, torch.Tensor]) -> None:
    for name, parameter in parameters.items():
        parameter.copy_(values[name])

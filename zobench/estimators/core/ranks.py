"""Data parallelism. Ranks draw the same noise, so to share each loss is to share the update."""

import math
from typing import Any

import torch
import torch.distributed as dist

from zobench.errors import UsageError
from zobench.tensor_files import checksum


def mean_over(group: Any, loss: float, device: torch.device) -> float:
    """The mean of the ranks' losses. A rank whose closure failed gives NaN, which stops all."""
    # Beside the weights, since NCCL takes no CPU tensors. Apple's GPUs have no float64.
    total = torch.tensor(
        loss, dtype=torch.float64, device="cpu" if device.type == "mps" else device
    )
    dist.all_reduce(total, group=group)
    mean = float(total) / group.size()
    return mean if math.isfinite(loss) else loss


def require_agreement(group: Any, weights: list[torch.Tensor], facts: dict[str, Any]) -> None:
    """Refuse, on every rank, to start from replicas that differ."""
    everyone: list[Any] = [None] * group.size()
    dist.all_gather_object(everyone, facts | {"weights": checksum(weights)}, group=group)
    differing = [
        name for name in everyone[0] if any(r[name] != everyone[0][name] for r in everyone)
    ]
    if differing:
        raise UsageError(
            f"The ranks of process_group differ in their {' and '.join(differing)}, so they would "
            "train different models. Give every rank the same settings and seed, and a whole copy "
            "of the same weights. If they are meant to be independent, pass process_group=False."
        )


def everyone() -> Any:
    """The group of all ranks, if there are several."""
    is_running = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    return dist.group.WORLD if is_running else None

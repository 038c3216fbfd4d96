"""Measurements that explain a method. They are made off the clock and change nothing."""

from zobench.training.batches import AdaptiveBatchSize, BatchLoss
from zobench.training.trainer import Trainer


def momentum_alignment(trainer: Trainer) -> dict[str, float]:
    """The squared cosine between the momentum and the training set's true gradient."""
    params = list(trainer.problem.parameters.values())
    state = getattr(trainer.optimizer, "state", {})
    if not all("momentum" in state.get(p, {}) for p in params):
        return {}
    everything = range(trainer.problem.train_size)
    split = AdaptiveBatchSize(trainer.micro_batch.size)
    BatchLoss(trainer.problem, lambda: everything, split, lambda loss: None).backward()
    dot = momentum_square = gradient_square = 0.0
    for p in params:
        momentum = state[p]["momentum"].double()
        momentum_square += float(momentum.square().sum())
        if p.grad is not None:
            dot += float((momentum * p.grad).sum())
            gradient_square += float(p.grad.double().square().sum())
        p.grad = None
    scale = momentum_square * gradient_square
    return {"cos2_momentum": dot * dot / scale} if scale else {}

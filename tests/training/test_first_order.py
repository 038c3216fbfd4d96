import copy

import pytest
import torch

from zobench.training.first_order import SGD, AdamW


class Loss:
    """Its gradient is exact in any dtype, and zero for half of the weights."""

    def __init__(self, weights):
        self.weights = weights

    def backward(self):
        loss = self.weights[::2].float().sum() / 64
        loss.backward()
        return loss.detach()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("kind", "lr"), [(AdamW, 1e-4), (SGD, 1e-2)])
def test_half_precision_follows_float32_also_across_a_checkpoint(kind, lr, dtype):
    half, full = (torch.ones(4, 4, dtype=d, requires_grad=True) for d in (dtype, torch.float32))
    ours, stock = kind([half], lr=lr), kind.optimizer_class([full], lr=lr, weight_decay=0.0)
    for _ in range(100):
        ours.step(Loss(half))
        state, ours = copy.deepcopy(ours.state_dict()), kind([half], lr=lr)
        ours.load_state_dict(state)
        stock.zero_grad()
        Loss(full).backward()
        stock.step()
    assert half[0, 0] < 1 and torch.equal(half, full.to(dtype))

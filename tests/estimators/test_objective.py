import pytest
import torch

import zobench
from tests.support import IN_THE_WEIGHTS
from zobench.estimators.core.objective import Objective


class Squares(Objective):
    def __init__(self, weights, size):
        super().__init__(size)
        self.weights, self.calls = weights, 0

    def _loss(self):
        self.calls += 1
        return self.weights.square().sum()


@pytest.mark.parametrize("name", IN_THE_WEIGHTS)
def test_every_evaluation_that_a_method_makes_is_counted(name):
    weights = torch.ones(4, 3, dtype=torch.float64, requires_grad=True)
    small, large = Squares(weights, 5), Squares(weights, 40)
    optimizer = zobench.create(name, [weights])
    for _ in range(3):
        optimizer.step(small, anchor=large)
    assert small.calls and (small.examples, large.examples) == (5 * small.calls, 40 * large.calls)

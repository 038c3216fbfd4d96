"""On a GPU a step reads its losses when all its passes are under way."""

import pytest

from tests.support import assert_same_outcome
from zobench.training.batches import BatchLoss


@pytest.mark.parametrize("method", ["conmezo", "hizoo", "mezo-svrg", "fzoo", "zo-muon", "loren"])
def test_that_changes_no_bit_and_no_count(method, run, monkeypatch):
    at_once, read, batches = run(methods=method, limit=3), BatchLoss.read, []
    monkeypatch.setattr(BatchLoss, "reads_later", True)
    monkeypatch.setattr(BatchLoss, "read", lambda *given: batches.append(1) or read(*given))
    assert_same_outcome(at_once, run(methods=method, limit=3, out="later"))
    assert batches

from dataclasses import asdict
from pathlib import Path

from zobench.tensor_files import read_tree, write_tree
from zobench.training.costs import CostCounter, Passes, Spending

CHECKPOINTS = Path(__file__).parents[1] / "fixtures" / "format-1-pocket" / "checkpoints"


def test_a_ledger_of_format_1_keeps_each_figure_with_its_kind_of_step():
    old = [read_tree(path)["ledger"] for path in CHECKPOINTS.iterdir()]
    assert any(stored["examples_by_kind"][1] for stored in old)
    for stored in old:
        costs = CostCounter.restored(stored)
        kinds = (costs.ordinary, costs.anchored)
        assert costs.steps == stored["steps"]
        assert [[k.passes.minibatch, k.passes.anchor] for k in kinds] == stored["calls"]
        assert [k.seconds for k in kinds] == stored["seconds_by_kind"]
        assert [k.examples for k in kinds] == stored["examples_by_kind"]


def test_a_ledger_survives_a_checkpoint(tmp_path):
    costs = CostCounter.expecting([4, 0], [0, 2])
    costs.record(True, [0, 3], 300, 1.5)
    write_tree(tmp_path / "ledger", asdict(costs))
    expected = CostCounter(Spending(Passes(4, 0)), Spending(Passes(0, 3), 1.5, 300), steps=1)
    assert CostCounter.restored(read_tree(tmp_path / "ledger")) == expected

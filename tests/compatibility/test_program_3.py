"""A program that uses what 2da15a9 added. Later releases may add to it, and never change it."""

import json
import shlex

import pytest
import torch

import zobench
from tests.compatibility import stored_3 as made
from tests.compatibility.stored_2 import SUITE
from zobench.results.store import load_results

RUN_FIELDS = "price price_ratio study slope_noise replayable"


def test_the_new_keys_and_columns(tmp_path):
    keys = {"decay_steps": 8, "hang_seconds": 30, "save_predictions": True, "shortest_steps": 2}
    (info,) = made.run(tmp_path, methods="conmezo@theta=1.2", **keys | {"trainable": "lora"})
    assert info.method == "conmezo@theta=1.2" and info.status == "done"
    assert all(hasattr(info, name) for name in RUN_FIELDS.split())
    assert set(load_results([tmp_path]).columns) >= {*RUN_FIELDS.split(), "generated_tokens"}
    lines = (tmp_path / "predictions" / f"{info.run_id}.jsonl").read_text().splitlines()
    assert set(json.loads(lines[0])) >= {"task", "method", "seed", "step", "input", "score", "gold"}
    adapter = zobench.export(tmp_path, tmp_path / "adapter", adapter=True)
    assert (adapter / "adapter_config.json").exists()


def test_speedups_and_frames(output):
    study = made.STORED / "study"
    flags = "--only speedups --target 1.03 --baseline conmezo"
    assert "mezo" in output(f"table {shlex.quote(str(study))} {flags}")
    assert {"mezo", "conmezo"} <= set(zobench.leaderboard([study]).method)
    trials = zobench.curves([study], role="trial")
    assert set(trials.seed) == {1000, 1001} and trials.lr.nunique() > 1


def test_a_new_method_joins_a_stored_study(tmp_path):
    keys = {key: made.STUDY[key] for key in ("trials", "tuning_rounds", "within", "executor")}
    found = zobench.compare(
        SUITE, reuse=made.STORED / "study", methods="lozo", out=tmp_path, dry_run=True, **keys
    )
    assert "lozo" in found.plan and "conmezo" in found.plan


def test_a_method_reads_each_examples_loss_and_the_layers_inputs():
    class Reading(zobench.ZOEstimator):
        per_example = True

        def advance(self, closure, anchor):
            self.inputs = self.layer_inputs(closure, keep=torch.clone)
            self.losses = self.losses_at(closure)
            z = self.noise()
            self.descend(self.slope(closure, z) * z)

    model, rows = torch.nn.Sequential(torch.nn.Linear(3, 1)), torch.rand(4, 3)
    expected = model(rows).flatten().square().tolist()
    optimizer = Reading(model.named_parameters())
    optimizer.step(lambda: model(rows).flatten().square())
    assert optimizer.losses.tolist() == pytest.approx(expected)
    assert torch.equal(optimizer.inputs["0.weight"][0], rows) and not optimizer.replayable

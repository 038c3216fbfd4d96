"""Files that ed61714 wrote must open, export and continue. They are never regenerated."""

import json
import shutil

import pytest
import torch

import zobench
from tests.compatibility.stored import (
    FIXTURES,
    INTERRUPTED,
    STORED,
    linear_algebra_digest,
    movement,
    small_problem,
    squares_of,
)
from zobench.results.store import load_results, pack
from zobench.tensor_files import read_tree

EXPECTED = json.loads((STORED / "expected.json").read_text())
USE_LINEAR_ALGEBRA = ("subzero", "zo-muon", "lozo-m", "cone-lozo")


def test_stored_results_open_whole_and_survive_packing(tmp_path):
    import pandas as pd

    written = pd.read_parquet(STORED / "runs.parquet").drop(columns="format_version")
    for source in (STORED, pack([STORED], tmp_path / "again.parquet")):
        pd.testing.assert_frame_equal(load_results([source])[written.columns], written)
    tables = json.loads(zobench.table([STORED], "json"))["tables"]
    assert {cell["method"] for table in tables for cell in table["cells"]} >= set(written.method)


@pytest.mark.parametrize("name", EXPECTED["exports"])
def test_a_stored_run_exports(name, tmp_path, monkeypatch):
    expected = EXPECTED["exports"][name]
    rounds_alike = linear_algebra_digest() == EXPECTED["linear_algebra"]
    if name.split()[0] in USE_LINEAR_ALGEBRA and not rounds_alike:
        # The bits cannot match on this machine, so only the movement below is compared.
        stored = read_tree(STORED / "replay" / f"{expected['run']}.safetensors")
        monkeypatch.setattr(
            "zobench.harness.rebuild.checksum", lambda _: stored["weights_checksum"]
        )
    folder = zobench.export(STORED, tmp_path / "model", run=expected["run"], model="pocket")
    size = max(map(abs, expected["movement"]))
    assert size > 0
    tolerance = size * (0.1 if "float16" in name else 1e-3)
    assert movement(folder) == pytest.approx(expected["movement"], abs=tolerance)


@pytest.mark.parametrize("name", INTERRUPTED)
def test_a_stored_checkpoint_continues(name, tmp_path):
    expected = EXPECTED["checkpoints"][name]
    shutil.copytree(STORED / "checkpoints", tmp_path / "checkpoints")
    outcome = zobench.run(
        STORED / "suite.toml", out=tmp_path, executor="inline", **INTERRUPTED[name]
    )
    frame = load_results([tmp_path])
    assert [info.status for info in outcome.runs] == ["done"]
    # Only a run that resumed can know how long the first steps took.
    assert frame.train_seconds[1] == expected["seconds"]
    assert frame.step.tolist() == expected["steps"]
    tolerance = 2e-2 if "dtype" in INTERRUPTED[name] else 1e-4
    assert frame.dev_loss.tolist() == pytest.approx(expected["dev_loss"], rel=tolerance)


def test_a_stored_checkpoint_of_the_quadratic_continues_to_the_stored_result(tmp_path):
    stored = load_results([FIXTURES / "format-1"])
    shutil.copytree(FIXTURES / "format-1" / "checkpoints", tmp_path / "checkpoints")
    keys = {"tasks": "released", "methods": "conmezo", "seeds": 0, "limit": 10, "evaluations": 2}
    zobench.run("quadratic", out=tmp_path, executor="inline", **keys)
    resumed = load_results([tmp_path])
    assert resumed.dev_loss.tolist() == pytest.approx(stored.dev_loss.tolist(), rel=1e-6)
    assert resumed.train_seconds[1] == stored.train_seconds[1]


def test_a_stored_tuned_suite_runs_its_winners(tmp_path):
    suite = STORED / "tuning" / "tuned.toml"
    outcome = zobench.run(suite, out=tmp_path, limit=3, seeds=0, executor="inline")
    found = {info.method: [info.settings, info.hyperparameters["lr"]] for info in outcome.runs}
    assert found == {method: ["tuned", lr] for method, lr in EXPECTED["tuned"].items()}
    assert "conmezo" in zobench.table([STORED / "tuning"])


@pytest.mark.parametrize("method", EXPECTED["optimizers"])
def test_a_stored_state_dict_and_a_pickled_optimizer_continue(method):
    stored = torch.load(STORED / "optimizers.pt", weights_only=False)[method]
    params, _ = small_problem(stored["weights"])
    loaded = zobench.create(method, params)
    loaded.load_state_dict(stored["state_dict"])
    for optimizer in (loaded, stored["pickled"]):
        params = optimizer.param_groups[0]["params"]
        for _ in range(3):
            optimizer.step(squares_of(params))
        torch.testing.assert_close(params, stored["later"], rtol=0, atol=1e-7)

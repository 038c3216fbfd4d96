"""Files that 2da15a9 wrote must open, export and continue. They are never regenerated."""

import json
import shutil

import pandas as pd
import pytest
import torch

import zobench
from tests.compatibility import stored_3 as made
from tests.compatibility.stored import linear_algebra_digest, movement
from tests.compatibility.stored_2 import SUITE, ids_under
from tests.compatibility.stored_3 import STORED
from zobench.results.store import load_results, pack
from zobench.tensor_files import read_tree

EXPECTED = json.loads((STORED / "expected.json").read_text())
ROUNDS_ALIKE = linear_algebra_digest() == EXPECTED["linear_algebra"]


def assert_moved_as(folder, expected):
    size = max(map(abs, expected))
    assert size > 0
    assert movement(folder) == pytest.approx(expected, abs=size * 1e-3)


def assert_went_on(out, runs, expected, tolerance=1e-4):
    (info,) = runs
    frame = load_results([out]).query("run_id == @info.run_id")
    # Only a run that went on can know how long the first steps took.
    assert frame.train_seconds.iloc[1] == expected["seconds"]
    assert (info.status, frame.step.tolist()) == ("done", expected["steps"])
    assert frame.dev_loss.tolist() == pytest.approx(expected["dev_loss"], rel=tolerance)


@pytest.mark.parametrize("stored", ["runs.parquet", "study/runs", "priced/runs"])
def test_stored_results_open_whole_and_survive_packing(stored, tmp_path):
    def ordered(frame):
        return frame.sort_values(["run_id", "step"]).reset_index(drop=True)

    written = ordered(pd.read_parquet(STORED / stored).drop(columns="format_version"))
    for source in (STORED / stored, pack([STORED / stored], tmp_path / "again.parquet")):
        pd.testing.assert_frame_equal(ordered(load_results([source]))[written.columns], written)


@pytest.mark.parametrize("name", made.FINISHED)
def test_a_stored_run_exports(name, tmp_path, monkeypatch):
    expected = EXPECTED["exports"][name]
    if name == "loren" and not ROUNDS_ALIKE:
        # Its matrix products round differently on this machine, so only the movement is compared.
        stored = read_tree(STORED / "replay" / f"{expected['run']}.safetensors")["weights_checksum"]
        monkeypatch.setattr("zobench.harness.rebuild.checksum", lambda _: stored)
    folder = made.export(STORED, tmp_path / "model", expected["run"], made.FINISHED[name])
    assert_moved_as(folder, expected["movement"])
    assert not ROUNDS_ALIKE or made.weights_digest(folder) == expected["weights"]


@pytest.mark.parametrize("name", made.INTERRUPTED)
def test_a_stored_checkpoint_continues(name, tmp_path):
    out, keys = shutil.copytree(STORED / "interrupted", tmp_path / "out"), made.INTERRUPTED[name]
    expected, runs = EXPECTED["interrupted"][name], made.run(out, **keys)
    assert_went_on(out, runs, expected, 2e-2 if "dtype" in keys else 1e-4)
    assert not (out / "unfinished" / f"{expected['run']}.parquet").exists()
    if "dtype" not in keys:
        folder = made.export(out, tmp_path / "model", runs[0].run_id, keys)
        assert_moved_as(folder, expected["movement"])


@pytest.mark.parametrize("name", made.SHORTER)
def test_a_stored_run_is_made_longer(name, tmp_path):
    out = shutil.copytree(STORED / "shorter", tmp_path / "out")
    assert_went_on(out, made.run(out, limit=9, **made.SHORTER[name]), EXPECTED["shorter"][name])


def test_a_stored_grid_goes_on_at_its_prices(tmp_path):
    out = shutil.copytree(STORED / "priced", tmp_path / "out")
    made.run(out, seeds="0-1", **made.PRICED)
    frame = load_results([out]).sort_values(["method", "seed", "step"])
    expected = pd.DataFrame(EXPECTED["priced"], index=frame.index)
    pd.testing.assert_frame_equal(frame[expected.columns], expected, rtol=1e-4)


def test_a_stored_study_keeps_its_table_and_exports(tmp_path):
    text = zobench.table([STORED / "study"], "json")
    cells = {cell["method"]: cell for cell in json.loads(text)["tables"][0]["cells"]}
    for method, expected in EXPECTED["study"].items():
        assert {key: cells[method][key] for key in expected} == expected
    expected = EXPECTED["study_export"]
    folder = made.export(STORED / "study", tmp_path / "model", expected["run"], {})
    assert not ROUNDS_ALIKE or made.weights_digest(folder) == expected["weights"]


def test_a_stored_study_is_not_run_again(tmp_path):
    out = shutil.copytree(STORED / "study", tmp_path / "study")
    before = {path.name: path.read_bytes() for path in (out / "runs").iterdir()}
    zobench.compare(SUITE, out=out, **made.STUDY)
    assert {path.name: path.read_bytes() for path in (out / "runs").iterdir()} == before


@pytest.mark.parametrize("name", [*made.OPTIMIZERS, "plugin", "torch-optimizer"])
def test_a_stored_state_dict_and_a_pickled_optimizer_continue(name):
    stored = torch.load(STORED / "optimizers.pt", weights_only=False)[name]
    plugin = made.HEAVY if name == "plugin" else made.SIGNS
    method, _, arguments = made.OPTIMIZERS.get(name, (plugin, None, {}))
    loaded = zobench.create(method, made.named_problem(stored["weights"]), **arguments)
    loaded.load_state_dict(stored["state_dict"])
    if name == "torch-optimizer":  # its next steps draw from a generator that is the user's to keep
        totals = [state["total"] for state in loaded.optimizer.state.values()]
        assert loaded.optimizer.taken == 3 and len(totals) == 3 and all(t.any() for t in totals)
        return
    for optimizer in filter(None, (loaded, stored.get("pickled"))):
        torch.testing.assert_close(made.take_steps(optimizer), stored["later"], rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", made.IDENTITIES)
def test_a_run_keeps_its_id(name, tmp_path):
    assert ids_under(made.IDENTITIES[name], tmp_path) == EXPECTED["run_ids"][name]

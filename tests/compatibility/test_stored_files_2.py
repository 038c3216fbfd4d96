"""Files that 7e48426 wrote must open, export and continue. They are never regenerated."""

import json
import shutil

import pandas as pd
import pytest
import torch

import zobench
from tests.compatibility.stored import movement, small_problem, squares_of
from tests.compatibility.stored_2 import (
    FINISHED,
    IDENTITIES,
    INTERRUPTED,
    STORED,
    STUDY,
    SUITE,
    ids_under,
)
from zobench.results.store import load_results, pack

EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("stored", ["runs.parquet", "study/runs"])
def test_stored_results_open_whole_and_survive_packing(stored, tmp_path):
    def ordered(frame):
        return frame.sort_values(["run_id", "step"]).reset_index(drop=True)

    written = ordered(pd.read_parquet(STORED / stored).drop(columns="format_version"))
    for source in (STORED / stored, pack([STORED / stored], tmp_path / "again.parquet")):
        pd.testing.assert_frame_equal(ordered(load_results([source]))[written.columns], written)


def test_stored_unfinished_runs_are_shown():
    assert zobench.table([STORED], unfinished=True).count("(1 unfinished)") >= len(INTERRUPTED)


@pytest.mark.parametrize("name", FINISHED)
def test_a_stored_run_exports(name, tmp_path):
    expected = EXPECTED["exports"][name]
    folder = zobench.export(STORED, tmp_path / "model", run=expected["run"], model="pocket")
    size = max(map(abs, expected["movement"]))
    assert size > 0
    assert movement(folder) == pytest.approx(expected["movement"], abs=size * 1e-3)


@pytest.mark.parametrize("name", INTERRUPTED)
def test_a_stored_checkpoint_continues(name, tmp_path):
    expected = EXPECTED["checkpoints"][name]
    for part in ("checkpoints", "unfinished"):
        shutil.copytree(STORED / part, tmp_path / part)
    zobench.run(SUITE, out=tmp_path, executor="inline", **INTERRUPTED[name])
    frame = load_results([tmp_path])
    # Only a run that resumed can know how long the first steps took.
    assert frame.train_seconds[1] == expected["seconds"]
    assert frame.step.tolist() == expected["steps"]
    tolerance = 2e-2 if "dtype" in INTERRUPTED[name] else 1e-4
    assert frame.dev_loss.tolist() == pytest.approx(expected["dev_loss"], rel=tolerance)


def test_a_stored_study_keeps_its_table():
    text = zobench.table([STORED / "study"], "json", metric="loss", margin=STUDY["margin"])
    cells = {cell["method"]: cell for cell in json.loads(text)["tables"][0]["cells"]}
    for method, expected in EXPECTED["study"].items():
        # Verdicts now follow from speed-ups, for which these runs have too few evaluations.
        assert {key: cells[method][key] for key in expected} == expected | {"verdict": None}


def test_a_stored_studys_suite_finds_its_runs_done(tmp_path):
    out = shutil.copytree(STORED / "study", tmp_path / "study")
    before = {path.name: path.read_bytes() for path in (out / "runs").iterdir()}
    outcome = zobench.run(STORED / "study" / "tuned.toml", out=out, executor="inline")
    assert {info.settings for info in outcome.runs} == {"tuned"}
    assert {path.name: path.read_bytes() for path in (out / "runs").iterdir()} == before


@pytest.mark.parametrize("method", EXPECTED["optimizers"])
def test_a_stored_state_dict_and_a_pickled_optimizer_continue(method):
    stored = torch.load(STORED / "optimizers.pt", weights_only=False)[method]
    loaded = zobench.create(method, small_problem(stored["weights"])[0])
    loaded.load_state_dict(stored["state_dict"])
    for optimizer in (loaded, stored["pickled"]):
        params = optimizer.param_groups[0]["params"]
        for _ in range(3):
            optimizer.step(squares_of(params))
        torch.testing.assert_close(params, stored["later"], rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", IDENTITIES)
def test_a_run_keeps_its_id(name, tmp_path, monkeypatch):
    monkeypatch.setattr("zobench.training.machine.describe_hardware", lambda device: "pinned")
    # `all` grows with each release.
    assert set(ids_under(IDENTITIES[name] | {"clock": "measured"}, tmp_path)) >= set(
        EXPECTED["run_ids"][name]
    )

"""Versions of the arithmetic: what gets a new id, and what becomes of the first release's runs."""

import shutil

import pytest

import zobench
from tests.compatibility.stored import INTERRUPTED, STORED
from tests.support import before_each_step
from zobench import registry
from zobench.harness.inputs import gather
from zobench.harness.stored_runs import algorithm_version_of
from zobench.results.store import load_results
from zobench.suites.reading import load_suite

HALF = {"dtype": "float16", "rounding": "released"}


@pytest.mark.parametrize(
    ("keys", "changed"),
    [
        ({}, "subzero zo-muon"),
        ({"rounding": "released", "trainable": "lora"}, "zo-muon"),
        ({"freeze_patterns": "*token_type*"}, "zo-muon"),
        ({"dtype": "bfloat16", "trainable": "lora", "lora_rank": 1}, "subzero zo-muon adamw sgd"),
        (HALF, "fzoo subzero zo-muon adamw sgd"),
    ],
)
def test_only_runs_whose_outcome_changed_have_the_new_version(keys, changed):
    (setup,) = gather(load_suite(STORED / "suite.toml", keys).suite, [0]).setups
    methods = registry.find_all(["all", "adamw", "sgd"])
    assert [m.name for m in methods if algorithm_version_of(m, setup) == 2] == changed.split()


def test_a_begun_run_ends_as_it_began_and_is_then_not_taken_for_the_new_one(tmp_path, caplog):
    shutil.copytree(STORED / "checkpoints", tmp_path / "checkpoints")
    keys = {"out": tmp_path, "executor": "inline", **INTERRUPTED["fzoo"]}
    versions = [zobench.run(STORED / "suite.toml", **keys).runs[0].arithmetic for _ in range(3)]
    assert versions == [1, 2, 2] and caplog.text.count("was begun under version 1") == 1
    assert load_results([tmp_path]).query("step == 6").dev_loss.nunique() == 2
    table = zobench.table([tmp_path])
    assert "fzoo (arithmetic=1)" in table and "fzoo (arithmetic=2)" in table


def test_a_plugins_run_that_was_begun_under_its_whole_text_goes_on(
    run, plugin, interrupt, monkeypatch, tmp_path
):
    keys = {"methods": plugin(before_each_step("pass  # a comment")), "tasks": "released"}
    with monkeypatch.context() as patch:
        patch.setattr(registry, "code_of", bytes)  # as the first release hashed it
        interrupt(at=2)
        with pytest.raises(KeyboardInterrupt):
            run("quadratic", **keys)
    (checkpoint,) = (tmp_path / "out/checkpoints").iterdir()
    assert run("quadratic", **keys).run_id[0] == checkpoint.stem


def test_a_run_that_was_begun_under_a_wrong_label_goes_on_under_the_right_one(
    run, interrupt, monkeypatch, tmp_path
):
    keys = {"freeze_patterns": "*.bias", "batch_size": load_suite("quick").suite.batch_size}
    with monkeypatch.context() as patch:
        patch.setattr("zobench.suites.reading.ends_tuning", lambda *_: False)
        interrupt(at=2)
        with pytest.raises(KeyboardInterrupt):
            run(**keys)
    (checkpoint,) = (tmp_path / "out/checkpoints").iterdir()
    row = run(**keys).iloc[0]
    assert (row.run_id, row.settings, row.status) == (checkpoint.stem, "defaults", "done")

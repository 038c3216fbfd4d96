import json

import pandas as pd
import pytest

import zobench
from tests.support import SMALL
from zobench import registry
from zobench.harness.tuning import trials_of
from zobench.suites.reading import load_suite

QUADRATIC = {"tasks": "released", "limit": 60, "evaluations": 1, "executor": "inline"}


def test_every_method_gets_the_same_multiples_of_its_rate():
    suite = load_suite("roberta", {"trials": 5}).suite
    for method in registry.find_all(["all", "adamw", "sgd"]):
        centre = suite.hyperparameters(method.name, "sst2")["lr"]
        multiples = sorted(trial["lr"] / centre for trial in trials_of(method, suite, "sst2"))
        assert multiples == pytest.approx(
            [10**power for power in (-0.8, -0.4, 0, 0.4, 0.8)], rel=5e-3
        )


def test_the_winner_on_dev_becomes_a_suite_that_runs(run, tmp_path):
    tuned = zobench.tune(
        "quadratic", out=tmp_path / "t", methods="mezo,conmezo", trials=4, **QUADRATIC
    )
    trials = pd.read_parquet(tmp_path / "t" / "runs")
    assert trials.groupby("method").run_id.nunique().tolist() == [4, 4] and set(trials.seed) == {
        1000
    }
    final = run(tuned.suite_file, methods=None, budget=None, limit=5)
    assert set(final.settings) == {"tuned"} and set(final.task) == {"released"}
    for method, own in trials[trials.step == 60].groupby("method"):
        best = own.loc[own.dev_loss.idxmin()].hyperparameters
        assert set(final[final.method == method].hyperparameters) == {best}
    changed = run(tuned.suite_file, set={"mezo.lr": 1e-4})
    assert changed.settings[0] == "custom" and json.loads(changed.hyperparameters[0])["lr"] == 1e-4


def test_grids_warn_of_edges_and_of_unequal_effort(tmp_path, caplog):
    grid = {
        "grid.mezo.lr": [1e-5, 1e-4, 1e-3],
        "grid.conmezo.lr": [1e-4, 5e-3, 1.0],
        "grid.conmezo.beta": [0.9, 0.99],
    }
    tuned = zobench.tune("quadratic", out=tmp_path, methods="mezo,conmezo", set=grid, **QUADRATIC)
    assert len(tuned.runs) == 9
    assert "mezo on released: the best lr, 0.001, is at the edge" in caplog.text
    assert "conmezo on released" not in caplog.text
    assert "mezo had 3 trials, conmezo had 6" in load_suite(tuned.suite_file).suite.note


def test_trials_see_neither_the_test_set_nor_the_final_seeds(tmp_path):
    keys = {
        "tasks": "toy-topic",
        "methods": "mezo",
        "budget": "steps",
        "limit": 1,
        "trials": 2,
        **SMALL,
    }
    zobench.tune(out=tmp_path, executor="inline", **keys)
    trials = pd.read_parquet(tmp_path / "runs")
    assert trials.test_score.isna().all() and trials.dev_score.notna().all()
    with pytest.raises(zobench.UsageError, match="Seed 1 is a seed of the final runs"):
        zobench.tune(out=tmp_path, tuning_seeds=[7, 1], **keys)

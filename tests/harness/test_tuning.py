import json
import math
from pathlib import Path

import pandas as pd
import pytest

import zobench
from tests.support import SMALL, before_each_step
from zobench import registry
from zobench.cli import main
from zobench.harness.study.proposals import first_trials
from zobench.suites.reading import load_suite

QUADRATIC = {"tasks": "released", "limit": 60, "evaluations": 1, "executor": "inline"}


def trials_in(folder):
    frame = pd.read_parquet(folder / "runs").sort_values("step").groupby("run_id").last()
    return frame.assign(lr=[json.loads(text)["lr"] for text in frame.hyperparameters])


def test_every_method_gets_the_same_multiples_of_its_rate():
    suite = load_suite("roberta", {"trials": 5}).suite
    for method in registry.find_all(["all", "adamw", "sgd"]):
        centre = suite.hyperparameters(method.name, "sst2")
        multiples = sorted(t["lr"] / centre["lr"] for t in first_trials(method, centre, suite))
        assert multiples == pytest.approx([10**p for p in (-0.8, -0.4, 0, 0.4, 0.8)], rel=5e-3)


def test_the_winner_over_two_seeds_becomes_a_suite_that_runs(run, tmp_path):
    keys = {"methods": "mezo,conmezo", "trials": 4, "tuning_rounds": 0, "confirmations": 2}
    tuned = zobench.tune("quadratic", out=tmp_path / "t", **keys, **QUADRATIC)
    trials = trials_in(tmp_path / "t")
    assert trials.groupby(["method", "seed"]).size().tolist() == [4, 2, 4, 2]
    final = run(tuned.suite_file, methods=None, budget=None, limit=60)
    assert set(final.settings) == {"tuned"} and set(final.task) == {"released"}
    for method, own in trials.groupby("method"):
        leading = own[own.seed == 1000].nsmallest(2, "dev_loss").hyperparameters
        assert set(own[own.seed == 1001].hyperparameters) == set(leading)
        best = own.groupby("hyperparameters").dev_loss.mean()[leading].idxmin()
        assert set(final[final.method == method].hyperparameters) == {best}
    assert "Tuning: 4 trials of 60 steps for each." in zobench.table([tmp_path / "out"], only="all")
    changed = run(tuned.suite_file, set={"mezo.lr": 1e-4})
    assert (changed.settings[0], changed.tuning[0]) == ("custom", "{}")


def test_a_trial_that_was_lucky_on_one_seed_does_not_win(plugin, tmp_path):
    unlucky = "if self.seed == 1001 and self.hyper['lr'] == 0.01: self.hyper['lr'] = 0.0"
    method = plugin(before_each_step(unlucky))
    grid = {"grid.mine.lr": [1e-4, 8e-3, 1e-2]}
    tuned = zobench.tune("quadratic", out=tmp_path, methods=method, set=grid, **QUADRATIC)
    assert trials_in(tmp_path).query("seed == 1000").set_index("lr").dev_loss.idxmin() == 0.01
    assert load_suite(tuned.suite_file).suite.hyperparameters("mine", "released")["lr"] == 8e-3


@pytest.mark.parametrize("start", [1e-4, 10.0])
def test_the_search_leaves_a_bad_start_with_equal_trials_for_all(tmp_path, start):
    keys = {"methods": "mezo,conmezo", "set": {"mezo.lr": start}, "trials": 6}
    tuned = zobench.tune("quadratic", out=tmp_path, **keys, **QUADRATIC)
    suite, counts = load_suite(tuned.suite_file).suite, trials_in(tmp_path).groupby("method").size()
    assert counts["mezo"] == counts["conmezo"] > 6 + 3
    # On this quadratic MeZO diverges from 2 / (Σσ + 2), and does best at about half of that.
    best = 1 / (sum(10 ** (-9 * index / 999) for index in range(1000)) + 2)
    assert abs(math.log(suite.hyperparameters("mezo", "released")["lr"] / best)) < math.log(2.5)
    assert "lr" not in suite.tuning["mezo"]["released"].edges
    again = zobench.tune("quadratic", out=tmp_path, **keys, **QUADRATIC)
    assert [i.run_id for i in again.runs] == [i.run_id for i in tuned.runs]


def test_grids_stay_as_given_and_tables_tell_of_edges_and_unequal_effort(run, tmp_path, caplog):
    grid = {"grid.mezo.lr": [1e-5, 1e-4, 1e-3], "grid.conmezo.beta": [0.9, 0.99]}
    grid |= {"grid.conmezo.lr": [1e-4, 5e-3, 1.0], "confirmations": 0}
    tuned = zobench.tune("quadratic", out=tmp_path, methods="mezo,conmezo", set=grid, **QUADRATIC)
    assert len(tuned.runs) == 9
    assert "mezo on released: the best lr, 0.001, is at the edge" in caplog.text
    assert "conmezo on released" not in caplog.text
    assert "| on an edge" in zobench.table([tmp_path])
    assert "No winner lies on an edge" in zobench.table([tmp_path], methods="conmezo")
    run(tuned.suite_file, methods=None, limit=60)
    text = " ".join(zobench.table([tmp_path / "out"], only="all").split())
    assert "conmezo had 6, mezo had 3 trials" in text and "beyond: mezo (every run)" in text


def test_the_next_line_runs_the_tuned_length_and_others_are_flagged(plugin, tmp_path, capsys):
    method = plugin(before_each_step("pass"))
    line = f"tune --suite quadratic --tasks released --methods {method} --limit 30 --trials 2"
    assert main([*line.split(), "--executor", "inline", "--out", str(tmp_path)]) == 0
    words = capsys.readouterr().err.rpartition("Next: zobench ")[2].split()

    def plan(*more):
        assert main([*words, "--executor", "inline", "--dry-run", *more]) == 0
        return capsys.readouterr().out

    assert "steps, 30 a run" in plan() and "other " not in plan()
    assert "mine: tuned for runs over twice as long" in plan("--limit", "61")
    plugin(before_each_step("1"))
    assert "mine: tuned for another version of its source" in plan()


def test_the_plan_warns_of_a_run_inside_the_warm_up(tmp_path):
    def plan(warmup_steps):
        keys = {"set": {"conmezo.warmup_steps": warmup_steps}, "dry_run": True}
        return zobench.run("quadratic", out=tmp_path, **keys, **QUADRATIC).plan

    assert "for conmezo: most of the run lies inside" in plan(31) and "warm-up" not in plan(30)


def test_trials_see_neither_the_test_set_nor_the_final_seeds(tmp_path):
    keys = {"tasks": "toy-topic", "methods": "mezo", "budget": "steps", "limit": 1, "trials": 2}
    keys |= SMALL | {"tuning_rounds": 0, "seeds": [1, 1001], "executor": "inline"}
    tuned = zobench.tune(out=tmp_path, metric="loss", **keys)
    trials = pd.read_parquet(tmp_path / "runs")
    assert trials[["test_score", "test_loss"]].isna().all(axis=None)
    assert trials.dev_score.notna().all() and set(trials.seed) == {1000, 1002}
    assert load_suite(tuned.suite_file).suite.select_by == "dev_loss"
    with pytest.raises(zobench.UsageError, match="Seed 1 is a seed of the final runs"):
        zobench.tune(out=tmp_path, tuning_seeds=[7, 1], **keys)


def test_a_suites_later_seeds_give_way_to_tuning_seeds_but_chosen_ones_do_not(tmp_path, caplog):
    keys = {"methods": "mezo", "tasks": "released", "limit": 5, "trials": 2, "tuning_rounds": 0}
    keys |= {"executor": "inline", "out": tmp_path}
    tuned = zobench.tune("quadratic", tuning_seeds=[3], **keys)
    assert load_suite(tuned.suite_file).suite.seeds == (0, 1, 2, 4)
    assert "leaves out the seeds that were tuned on: [3]" in caplog.text
    for clash in ({"tuning_seeds": [2]}, {"tuning_seeds": [3], "seeds": [0, 1, 2, 3]}):
        with pytest.raises(zobench.UsageError, match="is a seed of the final runs"):
            zobench.tune("quadratic", **clash, **keys)


@pytest.mark.parametrize(("failures", "is_tuned"), [(1, True), (2, False)])
def test_a_failed_trial_gets_one_more_attempt(plugin, tmp_path, failures, is_tuned):
    log = tmp_path / "attempts"
    fail = f"print(end='x', file=open('{log}', 'a')); assert os.path.getsize('{log}') > {failures}"
    method = plugin(before_each_step(f"if self.steps == 30: {fail}"))
    keys = {"methods": method, "trials": 1, "tuning_rounds": 0, "out": tmp_path / "out"}
    tuned = zobench.tune("quadratic", **keys, **QUADRATIC)
    assert (tuned.suite_file is not None, not tuned.failed) == (is_tuned, is_tuned)


def test_a_method_that_takes_no_step_sets_off_no_further_rounds(tmp_path):
    keys = QUADRATIC | {"budget": "forwards", "limit": 1, "trials": 2, "confirmations": 0}
    assert len(zobench.tune("quadratic", methods="mezo", out=tmp_path, **keys).runs) == 2


def test_a_trial_counts_by_where_it_ends_unless_told_otherwise(plugin, tmp_path):
    spoil = "if self.steps == 59 and self.hyper['lr'] == 0.01: self.descend(self.noise() * 99)"
    keys = QUADRATIC | {"methods": plugin(before_each_step(spoil)), "evaluations": 6}
    keys |= {"set": {"grid.mine.lr": [5e-3, 1e-2]}, "confirmations": 0}
    for tune_by, rate in (("end", 5e-3), ("best", 1e-2)):
        tuned = zobench.tune("quadratic", out=tmp_path / tune_by, tune_by=tune_by, **keys)
        assert load_suite(tuned.suite_file).suite.hyperparameters("mine", "released")["lr"] == rate


def test_a_hopeless_trial_is_dropped_early_and_a_run_is_not(run, tmp_path):
    keys = QUADRATIC | {"methods": "mezo", "evaluations": 4}
    zobench.tune("quadratic", out=tmp_path, set={"grid.mezo.lr": [0.01, 0.1]}, **keys)
    ends = trials_in(tmp_path).query("seed == 1000").set_index("lr")
    assert ends.step.to_dict() == {0.01: 60, 0.1: 15} and "hopeless" in ends.error[0.1]
    assert run("quadratic", set={"mezo.lr": 0.1}, **keys).step.max() == 60


def test_eps_is_searched_on_request_and_a_variant_keeps_what_it_fixes():
    suite = load_suite("roberta", {"trials": 5, "search_eps": True}).suite
    method = registry.find("ConMeZO@theta=1.50")
    centre = suite.hyperparameters(method.name, "sst2") | {"eps": 1e-3}
    trials = first_trials(method, centre, suite)
    assert method.name == "conmezo@theta=1.5" and {t["theta"] for t in trials} == {1.5}
    assert len({t["eps"] for t in trials}) == 5 and {t["warmup_steps"] for t in trials} == {1000}


def test_a_variant_is_tuned_run_and_exported_by_itself(run, tmp_path):
    keys = SMALL | {"tasks": "toy-topic", "budget": "steps", "limit": 2, "executor": "inline"}
    variant = "conmezo@theta=1.5"
    keys |= {"methods": f"conmezo,{variant}", "trials": 2, "tuning_rounds": 0, "confirmations": 0}
    tuned = zobench.tune(out=tmp_path / "tuning", **keys)
    frame = run(tuned.suite_file, methods=None, limit=2)
    assert set(zip(frame.method, frame.settings, strict=True)) == {
        ("conmezo", "tuned"),
        (variant, "tuned"),
    }
    assert zobench.export(tmp_path / "out", tmp_path / "model", method=variant).is_dir()
    assert zobench.leaderboard(tmp_path / "out", methods=variant).theta[0] == 1.5
    changed = load_suite(tuned.suite_file, {"conmezo.lr": 0.5}).suite
    assert changed.hyperparameters(variant, "toy-topic")["lr"] == 0.5 and not changed.tuned
    for text, message in (("conmezo@theta", "Write it like"), ("conmezo@thta=1", "mean 'theta'")):
        with pytest.raises(zobench.UsageError, match=message):
            run(methods=text)


def test_a_second_tuning_keeps_the_first_winners_and_final_runs_on_its_seeds_are_flagged(
    run, tmp_path, caplog
):
    keys = QUADRATIC | {"trials": 2, "tuning_rounds": 0, "out": tmp_path / "tuning"}
    zobench.tune("quadratic", methods="mezo", **keys)
    zobench.tune("quadratic", methods="conmezo", **keys)
    assert "now in tuned-1.toml" in caplog.text
    frame = run(tmp_path / "tuning/tuned-1.toml", seeds=[0, 1000])
    assert set(frame.settings) == {"tuned"}
    assert set(frame[frame.warnings.str.contains("used in tuning")].seed) == {1000}


def test_a_tuned_suite_works_when_it_is_copied_with_its_plugin(tmp_path, plugin, caplog):
    method, keys = plugin("pass"), {"limit": 10, "executor": "inline"}
    (tmp_path / "base.toml").write_text('extends = "quadratic"\ntasks = ["released"]')
    out = tmp_path / "a" / "b"
    tuned = zobench.tune(tmp_path / "base.toml", methods=method, trials=2, out=out, **keys)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    for file in (tuned.suite_file, tmp_path / "base.toml", Path(method.rpartition(":")[0])):
        file.rename(elsewhere / file.name)
    (info,) = zobench.run(elsewhere / "tuned.toml", seeds=0, out=tmp_path / "out", **keys).runs
    assert (info.status, info.settings) == ("done", "tuned") and "beside it" in caplog.text

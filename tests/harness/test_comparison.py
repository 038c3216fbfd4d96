"""`zobench compare`, on a clock that only finished runs move."""

import itertools
import json
import math
import os
import re
import shutil
import types

import pandas as pd
import pytest

import zobench
from tests.generated_rows import write_generated_rows
from tests.models.tiny import save_masked
from tests.support import before_each_step
from zobench.executors.context import Interrupted
from zobench.harness import api, grid
from zobench.harness.study import comparison
from zobench.training.job import RunJob

SUITE = """extends = "quadratic"
tasks = ["released"]
methods = ["mezo", "lozo", "slow.py:Slow"]
budget = "steps"
steps = 40
evaluations = 1
trials = 2
tuning_rounds = 0
confirmations = 1
[method.mezo]
lr = 0.01
"""
SLOW = """import zobench
class Slow(zobench.ZOEstimator):
    options = {"warmup_steps": 10}
    def advance(self, closure, anchor):
        z = self.noise()
        self.descend(self.slope(closure, z) * z * 1e-3)
"""
LOAD_SECONDS, STEP_SECONDS = 10, 1


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Runs that take 10 s and a second a step. LOZO is MeZO here, and Slow barely moves."""
    (tmp_path / "slow.py").write_text(SLOW)
    (tmp_path / "study.toml").write_text(SUITE)
    state = types.SimpleNamespace(now=0.0, started=[], slowdown=1.0, hook=lambda: None)
    clock = types.SimpleNamespace(monotonic=lambda: state.now, sleep=lambda seconds: None)
    carry_out = RunJob.__call__

    def cost(spec, calibration=None):
        return LOAD_SECONDS + STEP_SECONDS * spec.info.limit

    def timed(job, context):
        state.hook()
        state.started.append(job.spec.info)
        state.now += state.slowdown * cost(job.spec)
        return carry_out(job, context)

    def compare(within, **keys):
        state.began, state.started = state.now, []
        where = {"out": tmp_path / "out", "executor": "inline"}
        return zobench.compare(tmp_path / "study.toml", within=within, **where | keys)

    for module in (api, grid):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(grid, "estimate_seconds", cost)
    monkeypatch.setattr(RunJob, "__call__", timed)
    monkeypatch.setattr(comparison, "report", lambda folders, out, **options: out / "index.html")
    state.compare, state.out = compare, tmp_path / "out"
    return state


def seeds_of(outcome):
    finals = pd.DataFrame([vars(info) for info in outcome.runs if info.role == "run"])
    return finals.groupby("method").seed.count().to_dict()


def verdicts_of(outcome):
    (table,) = json.loads(outcome.table("json"))["tables"]
    return {cell["method"]: cell["verdict"] for cell in table["cells"] if cell["verdict"]}


def test_it_tunes_at_the_final_length_and_stops_when_all_is_decided(study, monkeypatch):
    monkeypatch.setattr(comparison, "report", zobench.report)
    outcome = study.compare("1d", methods=["mezo", f"{study.out.parent}/slow.py:Slow"])
    assert verdicts_of(outcome) == {"mezo": "best", "slow": "behind"}
    assert seeds_of(outcome)["mezo"] == seeds_of(outcome)["slow"] <= 7
    assert {info.limit for info in outcome.runs} == {40}
    assert len(list((study.out / "runs").iterdir())) == len(outcome.runs)
    assert {info.settings for info in outcome.runs if info.role == "run"} == {"tuned"}
    neighbours = [info for info in outcome.runs if info.role == "neighbour"]
    (winner,) = {
        i.hyperparameters["lr"] for i in outcome.runs if (i.role, i.method) == ("run", "mezo")
    }
    rates = {i.hyperparameters["lr"] / winner for i in neighbours if i.method == "mezo"}
    assert {round(math.log(rate, 1.5), 1) for rate in rates} >= {-1, 1}
    assert "choice of each method's rate" in outcome.table(only="summary")
    assert (outcome.out / "report/figures/rates-released.png").exists()
    assert "MeZO is best. Behind: slow." in outcome.report.read_text("utf-8")


def test_short_time_shortens_runs_and_more_time_only_adds_seeds(study):
    planned = study.compare(4000, margin=0, dry_run=True).plan
    assert not study.out.exists()
    first = study.compare(4000, margin=0)
    (limit,) = {info.limit for info in first.runs}
    # Three trials, and ten seeds at three rates, of three methods fill the time.
    assert 20 < limit < 40 and 0.94 * 4000 < 99 * (LOAD_SECONDS + limit) <= 4000
    assert f"steps, {limit:.0f} a run" in planned and study.now - study.began <= 4000
    slow = [info.hyperparameters for info in first.runs if info.method == "slow"]
    assert {each["warmup_steps"] for each in slow} == {round(10 * limit / 40)}

    second = study.compare(1500)
    assert {info.run_id for info in first.runs} < {info.run_id for info in second.runs}
    assert {(i.role, i.limit) for i in study.started} == {("run", limit), ("neighbour", limit)}
    # The margin of 0 is remembered, by the command and by the folder.
    assert sorted(verdicts_of(second).values()) == ["behind", "best", "undecided"]
    frame = zobench.leaderboard(study.out).query("kind == 'method'")
    assert set(frame.margin) == {0} and frame.seeds.nunique() == 1


def test_short_time_finishes_one_task_at_a_meaningful_length_before_the_next(study, caplog):
    keys = {"tasks": "released,stated", "methods": "mezo,lozo", "shortest_steps": 30, "lr": 2e-3}
    first = study.compare(2400, **keys)
    assert {(info.task, info.limit) for info in first.runs} == {("released", 30)}
    assert "left for later: stated" in first.plan and "Left for another time: stated" in caplog.text
    assert "too short" not in first.plan and seeds_of(first)["mezo"] >= 5
    second = study.compare(2400, **keys)
    assert study.started[0].task == "stated" and {info.limit for info in second.runs} == {30}
    assert set(zobench.leaderboard(study.out).dropna(subset="speedup").task) == {
        "released",
        "stated",
    }

    hurried = study.compare(900, out=study.out.parent / "other", dry_run=True, **keys)
    assert "too short to mean much: the suite needs 30 steps" in hurried.plan


def test_a_newcomer_retunes_nobody_and_joins_on_the_same_seeds(study):
    keys = {"tuning_rounds": 2, "margin": 50}
    first = study.compare("1d", methods="mezo,lozo", **keys)
    second = study.compare(
        "1d", methods=["mezo", "mezo@eps=0.1", f"{study.out.parent}/slow.py:Slow"], **keys
    )
    assert {info.method for info in study.started} == {"mezo@eps=0.1", "slow"}
    assert {i.hyperparameters["eps"] for i in study.started if "@" in i.method} == {0.1}
    assert set(seeds_of(second).values()) == {seeds_of(first)["mezo"]}
    frame = zobench.leaderboard(study.out).query("kind == 'method'")
    assert sorted(frame.label) == ["lozo", "mezo", "mezo@eps=0.1", "slow"]
    assert set(frame.settings) == {"tuned"} and not list(study.out.glob("tuned-*"))


def test_a_stored_study_is_reused_without_running_its_methods(study, tmp_path):
    from recipes.result_set import pack_by_role

    study.compare(2600, methods="mezo,lozo", margin=50, baseline="lozo", steps=100)
    pack_by_role([study.out], stored := tmp_path / "stored")
    before = zobench.leaderboard(stored).set_index("label")
    joined = study.compare("1d", methods="mezo,conmezo", reuse=stored, out=tmp_path / "mine")
    assert {info.method for info in study.started} == {"conmezo"}
    after = zobench.leaderboard(joined.out).set_index("label")
    assert set(after.limit) == set(before.limit) != {100} and set(after.baseline) == {"lozo"}
    assert after["mean"]["mezo"] == before["mean"]["mezo"] and after.seeds.nunique() == 1
    assert after.speedup_covers["conmezo"] == "rate and seeds"
    with pytest.raises(
        zobench.UsageError, match="differ from the reused ones in protocol key dtype"
    ):
        study.compare("1d", methods="conmezo", reuse=stored, dtype="float32", out=tmp_path / "b")
    with pytest.raises(zobench.UsageError, match="no such folder"):
        study.compare("1d", reuse=tmp_path / "absent")


def test_a_study_of_format_2_keeps_its_runs_and_winners_when_it_is_added_to(tmp_path):
    from tests.compatibility.stored_2 import STORED, STUDY, SUITE

    out = shutil.copytree(STORED / "study", tmp_path / "study")
    before = zobench.leaderboard(out, metric="loss").set_index("label")
    outcome = zobench.compare(SUITE, out=out, executor="inline", **STUDY)
    after = zobench.leaderboard(out, metric="loss").set_index("label")
    assert (
        after["mean"].equals(before["mean"]) and after.lr.equals(before.lr) and not outcome.failed
    )
    assert (before.speedup_covers["conmezo"], after.speedup_covers["conmezo"]) == (
        "seeds",
        "rate and seeds",
    )


def test_a_method_that_raises_at_one_rate_loses_only_that_trial(study, plugin):
    method = plugin(before_each_step("assert self.hyper['lr'] < 0.02, 'overflow'"))
    outcome = study.compare("1d", methods=["mezo", method], lr=0.01, margin=99)
    assert outcome.failed and seeds_of(outcome)["mine"] >= 5


def test_after_an_interruption_it_does_nothing_twice(study):
    def interrupt():
        if len(study.started) == 11:
            os.kill(os.getpid(), 2)

    study.hook = interrupt
    with pytest.raises(Interrupted):
        study.compare(4000)
    done, study.hook = {info.run_id for info in study.started[:-1]}, lambda: None
    outcome = study.compare(2600)
    assert done.isdisjoint(info.run_id for info in study.started)
    assert done < {info.run_id for info in outcome.runs} and seeds_of(outcome)["mezo"] >= 5


def test_too_short_a_time_says_what_would_fit(study):
    with pytest.raises(zobench.UsageError, match=r"too short.*--within (\d+m)") as refused:
        study.compare("5m")
    enough = str(refused.value).partition("--within ")[2].split(",")[0].split(".")[0]
    assert not study.started and "Plan" in study.compare(enough, dry_run=True).plan
    with pytest.raises(zobench.UsageError, match=r"at this --limit.*a --limit \d+% as long"):
        study.compare("1h", limit=1000)


def test_tuning_that_overruns_ends_on_time_and_continues(study):
    study.slowdown = 12
    with pytest.raises(zobench.ZobenchError, match="ran out during tuning"):
        study.compare(4000)
    study.slowdown = 1
    assert "behind" in verdicts_of(study.compare(4000)).values()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"within": "12"}, "such as 90s, 45m, 12h"),
        ({"within": "0s"}, "such as 90s, 45m, 12h"),
        ({"within": "1h", "metric": "los"}, "Did you mean 'loss'"),
        ({"within": "1h", "margin": -1}, "--margin cannot be"),
        ({"within": "1h", "limit": 500}, "add --budget steps, or write 500s"),
    ],
)
def test_wrong_input_is_named(keys, message):
    with pytest.raises(zobench.UsageError, match=message):
        zobench.compare("quadratic", **keys)


def test_the_plan_lists_every_seed_of_the_first_round(tmp_path):
    keys = {"methods": "mezo", "seeds": "0-6", "executor": "inline", "out": tmp_path}
    plan = zobench.compare("quadratic", within="10h", dry_run=True, **keys).plan
    assert "0, 1, 2, 3, 4, 5, 6, and more" in plan


def estimated_runs(plan):
    """The least and the most, in runs of 40 steps."""
    found = re.search(r"about ([\d.]+) min .* or up to ([\d.]+) min", plan)
    return [round(60 * float(each) / (LOAD_SECONDS + 40 * STEP_SECONDS)) for each in found.groups()]


def test_the_estimate_covers_the_named_seeds_and_further_trials_and_rates(study):
    # So low a rate is always best at the upper edge.
    outcome = study.compare("1d", methods="mezo", seeds="0-6", tuning_rounds=1, lr=1e-6)
    assert "for tuning and 7 seeds" in outcome.plan and seeds_of(outcome) == {"mezo": 7}
    # At the least: two trials, one confirmation, and seven seeds at three rates.
    assert estimated_runs(outcome.plan) == [2 + 1 + 7 * 3, len(study.started)]


def test_the_estimate_on_resuming_counts_each_rate_that_is_left(study):
    def interrupt():
        if len(study.started) == 3 + 3 * 2 + 1:  # tuning, two seeds, and one rate of the third
            os.kill(os.getpid(), 2)

    keys = {"methods": "mezo", "lr": 1e-6}
    study.hook = interrupt
    with pytest.raises(Interrupted):
        study.compare("1d", **keys)
    study.hook = lambda: None
    assert estimated_runs(study.compare("1d", **keys).plan) == [2 + 3 * 2, len(study.started)]


def test_the_budget_is_wall_clock_unless_told_otherwise(tmp_path):
    keys = {
        "within": "9d",
        "dry_run": True,
        "executor": "inline",
        "out": tmp_path,
        "tasks": "stated",
    }
    assert "2 s a run, on the priced clock" in zobench.compare("quadratic", limit="2s", **keys).plan
    assert "steps, 100,000 a run" in zobench.compare("quadratic", budget="steps", **keys).plan


def test_twelve_hours_of_an_h100_hold_a_whole_task_at_3000_steps(tmp_path, monkeypatch):
    """Assumed, not measured: 56 ms a step, which is 1.6 times the roofline, and 25 s around it."""
    monkeypatch.setattr(grid, "estimate_seconds", lambda spec, _: 25 + 0.056 * spec.info.limit)
    keys = {"model": str(save_masked(tmp_path / "model")), "budget": "steps", "batch_size": 2}
    keys |= {"data_dir": str(write_generated_rows(tmp_path / "data")), "device": "cpu"}
    where = {"out": tmp_path / "out", "executor": "inline", "dry_run": True}
    plan = " ".join(zobench.compare("roberta", within="12h", **keys | where).plan.split())
    assert "run length: 3,000 steps" in plan and "too short" not in plan
    hours = re.search(r"about ([\d.]+) h for tuning and 5 seeds", plan)
    assert float(hours[1]) < 12 and re.search(r"this time: \w+ left for later: (\w+, ){4}", plan)


def test_k_shot_folders_get_advice_that_works(tmp_path):
    for seed, split in itertools.product((13, 21, 42), ("train", "dev", "test")):
        (folder := tmp_path / "t" / f"16-{seed}").mkdir(parents=True, exist_ok=True)
        rows = "".join(f"{split} {seed} {n}\t{n % 2}\n" for n in range(4))
        (folder / f"{split}.tsv").write_text(f"text\tlabel\n{rows}")
    task = {"template": "{text} It was {mask}.", "label_words": ["terrible", "great"]}
    keys = {"task": {"t": task}, "tasks": "t", "data_dir": str(tmp_path), "methods": "mezo"}
    keys |= {"within": "1h", "executor": "inline", "out": tmp_path / "out", "dry_run": True}
    with pytest.raises(zobench.UsageError) as refusal:
        zobench.compare("quick", seeds=[13, 21, 42], **keys)
    advice = dict(re.findall(r"--set (\w+)=([\d,]*\d)", str(refusal.value)))
    assert "13, 21, and more" in zobench.compare("quick", set=advice, **keys).plan

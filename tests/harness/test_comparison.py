"""`zobench compare`, on a clock that only finished runs move."""

import itertools
import json
import math
import os
import re
import shutil
import tomllib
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
from zobench.harness.study.scouting import vertex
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
scouting_seeds = 1
[method.mezo]
lr = 0.01
"""
SLOW = """import zobench
class Slow(zobench.ZOEstimator):
    options = {"warmup_steps": 10}
    def advance(self, closure, anchor):
        z = self.noise()
        self.descend(self.slope(closure, z) * z * (self.steps % 4 == 0))
class Fast(zobench.ZOEstimator):
    def advance(self, closure, anchor):
        for stream in range(8):
            z = self.noise(stream)
            self.descend(self.slope(closure, z) * z)
"""
LOAD_SECONDS, STEP_SECONDS = 10, 1


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Runs take 10 s and a second a step. LOZO is MeZO here, and Slow skips three steps in four."""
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


def test_it_scouts_each_length_and_reads_slow_and_fast_methods_off_the_ruler(study, monkeypatch):
    monkeypatch.setattr(comparison, "report", zobench.report)
    plugins = [f"{study.out.parent}/slow.py:{name}" for name in ("Slow", "Fast")]
    outcome = study.compare("9d", methods=["mezo", *plugins], steps=64, margin=20)
    assert verdicts_of(outcome) == {"fast": "best", "mezo": "behind", "slow": "behind"}
    frame = zobench.leaderboard(study.out).set_index("label")
    for name, speed in (("slow", 1 / 4), ("fast", 8)):
        assert frame.speedup_low[name] < speed < frame.speedup_high[name]
    limits = {(i.method, i.limit) for i in outcome.runs if i.role == "neighbour"}
    assert limits >= {("mezo", 32), ("mezo", 16), ("fast", 8)} and "slow" not in dict(limits)
    scouts = {info.seed for info in outcome.runs if info.is_trial}
    assert scouts.isdisjoint(info.seed for info in outcome.runs if not info.is_trial)
    assert len(list((study.out / "runs").iterdir())) == len(outcome.runs)
    written = tomllib.loads(outcome.suite_file.read_text())["method"]
    assert all(own["task"]["released"]["lr"] == frame.lr[name] for name, own in written.items())
    assert (outcome.out / "report/figures/rates-released.png").exists()


def test_a_rate_that_stays_at_an_edge_gets_no_claim(study):
    outcome = study.compare("9d", methods="mezo,lozo", set={"lozo.lr": 1e-9})
    row = zobench.leaderboard(study.out).set_index("label").loc["lozo"]
    assert math.isnan(row.speedup) and "tuning-edge" in row["flags"] and not verdicts_of(outcome)
    assert seeds_of(outcome) == {"mezo": 5, "lozo": 5}


def test_schedules_follow_a_limit_unless_they_were_set(study):
    def warm_ups(**keys):
        runs = study.compare("9d", methods="conmezo", steps=1000, limit=20, seeds=0, **keys).runs
        return {info.hyperparameters["warmup_steps"] for info in runs}

    (study.out.parent / "study.toml").write_text(SUITE + "[method.conmezo]\nwarmup_steps = 200")
    assert warm_ups() == {4}
    assert warm_ups(set={"conmezo.warmup_steps": 9}, out=study.out / "set") == {9}


def test_the_baseline_is_tuned_in_batch_size_wherever_a_rival_has_one(tmp_path):
    keys = {"tasks": "toy-topic", "budget": "steps", "limit": 4, "dev_size": 16, "test_size": 16}
    keys |= {"trials": 2, "tuning_rounds": 0, "confirmations": 0, "scouting_seeds": 1}
    keys |= {"methods": "mezo,lozo@batch_size=4", "evaluations": 1, "executor": "inline"}
    runs = zobench.compare(within="1h", out=tmp_path, **keys).runs
    scouted = {(i.method, i.hyperparameters["batch_size"]) for i in runs if i.role == "scout"}
    assert scouted == {("mezo", 4), ("mezo", 16), ("lozo@batch_size=4", 4)}


def test_a_batch_size_whose_trials_broke_down_is_still_scouted(tmp_path, plugin):
    method = plugin(before_each_step("assert self.hyper['lr'] < 1, 'overflow'"))
    keys = {"tasks": "toy-topic", "budget": "steps", "limit": 4, "dev_size": 16, "test_size": 16}
    keys |= {"trials": 2, "tuning_rounds": 0, "confirmations": 0, "scouting_seeds": 1}
    keys |= {"methods": method, "evaluations": 1, "executor": "inline", "most_seeds": 1}
    keys |= {"lr": 3e-3, "tuning_span": 6, "search_batch_sizes": [4, 16]}
    runs = zobench.compare(within="1h", out=tmp_path / "out", **keys).runs
    assert sorted(info.status for info in runs if info.role == "trial") == ["done", "failed"]
    assert {i.hyperparameters["batch_size"] for i in runs if i.role == "scout"} == {4, 16}


def test_no_seeds_are_added_beyond_the_most(study):
    outcome = study.compare("9d", margin=0, seeds="0-6", most_seeds=7)
    assert set(seeds_of(outcome).values()) == {7} and "6, and more" not in outcome.plan
    assert set(seeds_of(study.compare("9d", seeds="0-6", most_seeds=8)).values()) == {8}
    assert not any(info.is_trial for info in study.started)


@pytest.mark.parametrize("peak", [-0.5, -0.2, 0, 0.4])
def test_the_vertex_of_a_parabola(peak):
    assert vertex(*(3 - 2 * (rung - peak) ** 2 for rung in (-1, 0, 1))) == pytest.approx(peak)


def test_short_time_shortens_runs_and_more_time_only_adds_seeds(study):
    planned = study.compare(2800, margin=0, dry_run=True).plan
    assert not study.out.exists()
    first = study.compare(2800, margin=0)
    (limit,) = {info.full_limit for info in first.runs}
    # Three trials, four scouts and ten seeds, of three methods and the ruler, fill the time.
    planned_seconds = 51 * (LOAD_SECONDS + limit) + 14 * (2 * LOAD_SECONDS + 0.75 * limit)
    assert 20 < limit < 40 and 0.94 * 2800 < planned_seconds <= 2800
    assert f"steps, {limit:.0f} a run" in planned and study.now - study.began <= 2800
    slow = [info.hyperparameters for info in first.runs if info.method == "slow"]
    assert {each["warmup_steps"] for each in slow} == {round(10 * limit / 40)}

    second = study.compare(1500)
    assert {info.run_id for info in first.runs} < {info.run_id for info in second.runs}
    assert {i.role for i in study.started} == {"run", "neighbour"}
    # The margin of 0 is remembered, by the command and by the folder.
    assert sorted(verdicts_of(second).values()) == ["behind", "best", "undecided"]
    frame = zobench.leaderboard(study.out).query("kind == 'method'")
    assert set(frame.margin) == {0} and frame.seeds.nunique() == 1


def test_short_time_finishes_one_task_at_a_meaningful_length_before_the_next(study, caplog):
    keys = {"tasks": "released,stated", "methods": "mezo,lozo", "shortest_steps": 30, "lr": 2e-3}
    first = study.compare(2400, **keys)
    assert {(info.task, info.full_limit) for info in first.runs} == {("released", 30)}
    assert "left for later: stated" in first.plan and "Left for another time: stated" in caplog.text
    assert "too short" not in first.plan and seeds_of(first)["mezo"] >= 5
    second = study.compare(2400, **keys)
    assert study.started[0].task == "stated" and {info.full_limit for info in second.runs} == {30}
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


def estimated(plan):
    """In seconds."""
    return 60 * float(re.search(r"about ([\d.]+) min for tuning", plan)[1])


def test_the_estimate_covers_the_named_seeds_and_then_what_is_left(study):
    whole, ruler = LOAD_SECONDS + 40, 3 * LOAD_SECONDS + 70
    outcome = study.compare("1d", methods="mezo", seeds="0-6")
    assert "for tuning and 7 seeds" in outcome.plan and seeds_of(outcome) == {"mezo": 7}
    # Two trials and one confirmation; then four scouts and seven seeds at each length.
    assert estimated(outcome.plan) == pytest.approx(3 * whole + 11 * ruler, abs=4)
    later = study.compare("1d", methods="mezo", seeds="0-9")
    assert estimated(later.plan) == pytest.approx(3 * ruler, abs=4) and len(study.started) == 9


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
        rows = "".join(f"the film was good {split} {seed} {n}\t{n % 2}\n" for n in range(4))
        (folder / f"{split}.tsv").write_text(f"text\tlabel\n{rows}")
    task = {"template": "{text} It was {mask}.", "label_words": ["terrible", "great"]}
    keys = {"task": {"t": task}, "tasks": "t", "data_dir": str(tmp_path), "methods": "mezo"}
    keys |= {"within": "1h", "executor": "inline", "out": tmp_path / "out", "dry_run": True}
    with pytest.raises(zobench.UsageError) as refusal:
        zobench.compare("quick", seeds=[13, 21, 42], **keys)
    advice = dict(re.findall(r"--set (\w+)=([\d,]*\d)", str(refusal.value)))
    assert re.search(r"seeds: +13, 21\n", zobench.compare("quick", set=advice, **keys).plan)

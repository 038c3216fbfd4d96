"""`zobench compare`, on a clock that only finished runs move."""

import json
import os
import types

import pandas as pd
import pytest

import zobench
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
        return zobench.compare(tmp_path / "study.toml", within=within, **where, **keys)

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
    assert "MeZO is best. Behind: slow." in outcome.report.read_text("utf-8")


def test_short_time_shortens_runs_and_more_time_only_adds_seeds(study):
    planned = study.compare(1600, margin=0, dry_run=True).plan
    assert not study.out.exists()
    first = study.compare(1600, margin=0)
    (limit,) = {info.limit for info in first.runs}
    # Three trials and ten seeds of three methods fill the time.
    assert 20 < limit < 40 and 39 * (LOAD_SECONDS + limit) == pytest.approx(1600, rel=0.06)
    assert f"steps, {limit:.0f} a run" in planned and study.now - study.began <= 1600
    slow = [info.hyperparameters for info in first.runs if info.method == "slow"]
    assert {each["warmup_steps"] for each in slow} == {round(10 * limit / 40)}
    assert seeds_of(first)["slow"] <= 7 and seeds_of(first)["mezo"] >= 10

    second = study.compare(2000, margin=0)
    assert {info.run_id for info in first.runs} < {info.run_id for info in second.runs}
    assert {(info.role, info.limit) for info in study.started} == {("run", limit)}
    assert {info.method for info in study.started} == {"mezo", "lozo"}
    assert sorted(verdicts_of(second).values()) == ["behind", "best", "undecided"]


def test_after_an_interruption_it_does_nothing_twice(study):
    def interrupt():
        if len(study.started) == 11:
            os.kill(os.getpid(), 2)

    study.hook = interrupt
    with pytest.raises(Interrupted):
        study.compare(1600)
    done, study.hook = {info.run_id for info in study.started[:-1]}, lambda: None
    outcome = study.compare(900)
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
    study.slowdown = 6
    with pytest.raises(zobench.ZobenchError, match="ran out during tuning"):
        study.compare(1600)
    study.slowdown = 1
    assert "behind" in verdicts_of(study.compare(1600)).values()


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


def test_the_budget_is_wall_clock_unless_told_otherwise(tmp_path):
    keys = {
        "within": "9d",
        "dry_run": True,
        "executor": "inline",
        "out": tmp_path,
        "tasks": "stated",
    }
    assert "wallclock, 2 s a run" in zobench.compare("quadratic", limit="2s", **keys).plan
    assert "steps, 100,000 a run" in zobench.compare("quadratic", budget="steps", **keys).plan

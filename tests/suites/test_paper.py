"""The paper's suites against the paper's figures."""

import math
import re
import shlex
from pathlib import Path

import pytest

import zobench
from zobench import registry
from zobench.cli import main
from zobench.harness.plan import suite_settings
from zobench.results.analysis.published import read_published
from zobench.results.analysis.selection import is_spelled
from zobench.suites import builtin_suites
from zobench.suites.reading import load_suite

PAPER_SUITES = [name for name in builtin_suites() if name.startswith("paper-")]


def reproduces(suite, settings, figure):
    if figure.model != suite.model or (figure.method, figure.task) not in settings:
        return False
    if (figure.reading == "wallclock") != (suite.budget == "wallclock"):
        return False
    evaluated = {*suite.evaluate_at, *range(0, suite.steps + 1, suite.steps // suite.evaluations)}
    conditions = [condition.split("=") for condition in figure.requires.split()]
    return (math.isnan(figure.steps) or figure.steps in evaluated) and any(
        all(
            any(is_spelled((suite.model_dump() | setting)[key], v) for v in allowed.split("|"))
            for key, allowed in conditions
        )
        for setting in settings[figure.method, figure.task]
    )


def test_every_published_figure_has_a_suite_that_runs_its_experiment():
    suites = [load_suite(name).suite for name in PAPER_SUITES]
    settings = [suite_settings(suite, registry.find_all(suite.methods)) for suite in suites]
    # The paper quotes its SGD figures from elsewhere.
    figures = [each for each in read_published(Path("paper")).figures if each.method != "sgd"]
    missed = [f for f in figures if not any(map(reproduces, suites, settings, [f] * len(suites)))]
    assert len(figures) > 150 and missed == []


def test_the_manual_gives_a_command_for_every_suite(pytestconfig):
    manual = (pytestconfig.rootpath / "docs/guides/paper.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`(paper-[\w-]+)`", manual)) == set(PAPER_SUITES)


def test_a_sweep_runs_every_combination_and_each_stored_command_repeats_its_run(run, tmp_path):
    keys = {"tasks": "released", "sweep": {"conmezo": {"theta": [1.2, 1.4], "beta": [0.8, 0.9]}}}
    frame = run("quadratic", methods="conmezo", **keys)
    assert frame.hyperparameters.nunique() == 4
    assert "conmezo (beta=0.8, theta=1.4)" in zobench.table([tmp_path / "out"])
    again = tmp_path / "again"
    assert (
        main([*shlex.split(frame.command[0])[1:], "--executor", "inline", "--out", str(again)]) == 0
    )
    assert [path.stem for path in (again / "runs").iterdir()] == [frame.run_id[0]]
    with pytest.raises(zobench.UsageError, match="sweeps the settings of conmezo"):
        zobench.tune("quadratic", methods="conmezo", out=tmp_path, executor="inline", **keys)


def test_a_later_setting_replaces_a_sweep():
    assert load_suite("paper-lozo", {"lr": 1e-5, "lozo.rank": 4}).suite.sweep["lozo"] == {
        "interval": [50, 100]
    }

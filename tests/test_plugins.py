"""An outside method: from the tutorial's text, and with planted faults."""

import re
import sys
from pathlib import Path

import pandas as pd
import pytest

import zobench
from tests.support import before_each_step
from zobench import registry
from zobench.cli import main

TUTORIAL = Path(__file__).parents[1] / "docs/tutorial/README.md"


def test_the_tutorials_method_is_checked_tuned_and_ranked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(re.search(r"```python\n(.*?)```", TUTORIAL.read_text(), re.S)[1])
    assert main(["check", "mine.py:ClippedMomentum"]) == 0
    keys = {"methods": "mine.py:ClippedMomentum,mezo", "tasks": "released", "limit": 50}
    tuned = zobench.tune("quadratic", out="tuning", trials=2, executor="inline", **keys)
    outcome = zobench.run(tuned.suite_file, out="final", limit=50, seeds=0, executor="inline")
    assert "| clipped-momentum" in outcome.table()
    curve = pd.read_parquet("final/runs").query("method == 'clipped-momentum'")
    assert curve.forwards.max() == 100 and curve.dev_loss.iloc[-1] < curve.dev_loss.iloc[0]


class LeavesTheProbeIn(zobench.MeZO):
    def advance(self, closure, anchor):
        super().advance(closure, anchor)
        self.assign({self.weights: self.weights + self.hyper["eps"] * self.noise()})


class UsesTheGlobalGenerator(zobench.MeZO):
    def advance(self, closure, anchor):
        import torch

        torch.manual_seed(self.seed + self.steps)
        super().advance(closure, anchor)


class ForgetsItsState(zobench.MeZO):
    average = 0.0

    def advance(self, closure, anchor):
        z = self.noise()
        slope = self.slope(closure, z)
        self.average = 0.5 * self.average + abs(slope)
        self.descend(slope / self.average * z)


class Climbs(zobench.MeZO):
    def advance(self, closure, anchor):
        z = self.noise()
        self.descend(-self.slope(closure, z) * z)


class UpdatesTooEarly(zobench.MeZO):
    def advance(self, closure, anchor):
        super().advance(closure, anchor)
        self.loss_at(closure)


@pytest.mark.parametrize(
    ("method", "check", "advice"),
    [
        (LeavesTheProbeIn, "restores the weights after probing", "probe is not undone"),
        (UsesTheGlobalGenerator, "leaves the global generators alone", "generator of torch"),
        (ForgetsItsState, "resumes from state_dict", "self.scalars"),
        (Climbs, "lowers a simple loss", "sign"),
        (UpdatesTooEarly, "a failed closure changes nothing", "after all probes"),
    ],
)
def test_check_catches_exactly_the_planted_fault(method, check, advice):
    problems = {
        finding.check: finding.problem for finding in zobench.check(method) if finding.problem
    }
    assert list(problems) == [check] and advice in problems[check]


def test_an_entry_point_is_a_method_by_name(tmp_path, monkeypatch):
    (tmp_path / "outside.py").write_text("import zobench\nclass Theirs(zobench.MeZO): pass")
    (about := tmp_path / "outside-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: outside\nVersion: 1")
    (about / "entry_points.txt").write_text("[zobench.methods]\ntheirs = outside:Theirs")
    monkeypatch.syspath_prepend(tmp_path)
    before = registry.find_all(["all"])[-1]
    outcome = zobench.run(
        "quadratic", out=tmp_path, methods="theirs", limit=1, seeds=0, executor="inline"
    )
    assert {(info.method, info.status) for info in outcome.runs} == {("theirs", "done")}
    (tmp_path / "outside.py").write_text("import zobench\nclass Theirs(zobench.HiZOO): pass")
    assert before.name == "theirs" and before.fingerprint != registry.find("theirs").fingerprint
    del sys.modules["outside"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("class Mine(:", "SyntaxError.*line 1"),
        ("import os\nimport absent_package", r"absent_package.*\(line 2\)"),
        ("class Mien: pass", "Did you mean 'Mien'"),
        ("class Mine: pass", "subclass of zobench.ZOEstimator"),
        ("import zobench\nclass Mine(zobench.MeZO): name = 'mezo'", "like a built-in"),
    ],
)
def test_a_faulty_plugin_file_is_explained(tmp_path, source, message):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(zobench.UsageError, match=message):
        registry.find(f"{tmp_path}/mine.py:Mine")


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("self.hyper['absent']", r"KeyError: 'absent' \(mine.py, line 4\)"),
        ("assert self.steps < 4", r"AssertionError.*\(mine.py, line 4\)"),
        ("self.seed = int.from_bytes(os.urandom(4))", r"Two runs .*\(mine.py, line 3\)"),
    ],
)
def test_check_reports_one_cause_once_with_its_line(plugin, statement, cause):
    findings = zobench.check(plugin(before_each_step(statement)))
    (problem,) = [finding.problem for finding in findings if finding.problem]
    assert re.search(cause, problem) and any("Not checked" in (f.note or "") for f in findings)


def test_comments_docstrings_and_layout_are_not_part_of_a_method(plugin):
    bodies = ["x = [1, 2]", '"""Better."""\n\nx = [\n  1,  # one\n  2,\n]', "x = [1, 3]"]
    first, reworded, changed = (registry.find(plugin(body)).fingerprint for body in bodies)
    assert first == reworded != changed

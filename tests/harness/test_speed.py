"""`zobench doctor --speed`, on the CPU and the pocket model."""

import importlib
import re

import pytest

from tests.support import SMALL
from zobench.harness.doctor import speed, worker_checks
from zobench.harness.doctor.diagnosis import Diagnosis
from zobench.models.fast.compiler import CompileError
from zobench.results.store import load_results
from zobench.suites.reading import load_suite

doctor = importlib.import_module("zobench.harness.doctor.checkup")


@pytest.fixture
def checkup(tmp_path, monkeypatch):
    monkeypatch.setattr(worker_checks, "_TRIAL_BYTES", 1000)
    keys = {"executor": "inline", "methods": "mezo", "out": tmp_path, "speed": True}
    return lambda **more: doctor.doctor(**keys | more)


def test_steps_are_measured_with_and_without_compile(checkup, untraced, tmp_path):
    found = checkup(tasks="toy-topic", set=SMALL | {"limit": 4})
    (table,) = found.speeds
    assert [row[:4] for row in table.rows] == [
        ("toy-topic", "mezo", options, "done") for options in ("default", "compile")
    ]
    stored = load_results(list(tmp_path.glob("speed-*"))).query("step == 4").train_seconds
    assert sorted(4 * row.seconds_per_step for row in table.rows) == pytest.approx(sorted(stored))
    assert "Measured: pocket on" in str(found) and "Published" not in str(found)


def test_an_option_that_fails_is_reported_and_loses_no_other_row(checkup, monkeypatch):
    def missing(*_):
        raise CompileError("no compiler")

    monkeypatch.setattr("zobench.models.fast.compiled.graph_for", missing)
    found = checkup(tasks="toy-topic", set=SMALL | {"limit": 2})
    assert [row.options for row in found.speeds[0].rows] == ["default"]
    assert [(each.check, each.detail) for each in found.failed] == [
        ("speed of quick, compile", "no compiler")
    ]


def test_the_cost_of_compiling_is_announced_before_it_is_paid(checkup, monkeypatch, caplog):
    said = {}

    def run(suite, *, set, **_):
        said[set["compile"]] = caplog.text
        raise CompileError("not here")

    monkeypatch.setattr(speed, "run", run)
    checkup(tasks="toy-topic,toy-sentiment")
    assert "graphs" not in said[False]
    assert re.search(r"up to \d+ graphs.* \d+.* min.*--set compile=false", said[True])


def test_a_gpu_gets_the_papers_rows_with_each_option_that_can_matter(checkup, monkeypatch):
    asked = []

    def run(suite, *, set, **_):
        chosen = load_suite(suite, set).suite
        asked.append((suite, len(chosen.tasks), chosen.compile, chosen.matmul))
        raise CompileError("not here")

    gpu = Diagnosis("device", "ok", "a GPU", found_gpu=True)
    monkeypatch.setattr(doctor, "_on_a_worker", lambda *_: [gpu])
    monkeypatch.setattr(speed, "run", run)
    checkup()
    both = (False, True)
    assert asked == [
        *[("roberta", 6, on, matmul) for on in both for matmul in ("float32", "tf32")],
        *[(name, 4, on, "float32") for name in ("opt", "opt-13b") for on in both],
    ]
    asked.clear()
    checkup(suite="roberta", set={"compile": False, "matmul": "tf32"})
    assert asked == [("roberta", 6, False, "tf32")]


def test_a_machine_that_cannot_train_is_not_timed(checkup):
    found = checkup(device="cuda:99")
    assert not found.speeds and "Not measured" in str(found)

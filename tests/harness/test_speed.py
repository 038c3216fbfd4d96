"""`zobench doctor --speed`, on the CPU and the pocket model."""

import importlib
import re

import pytest

from tests.support import SMALL
from zobench.harness.doctor import speed, worker_checks
from zobench.models.fast.compiler import CompileError
from zobench.suites.reading import load_suite

doctor = importlib.import_module("zobench.harness.doctor.checkup")


@pytest.fixture
def checkup(tmp_path, monkeypatch):
    monkeypatch.setattr(worker_checks, "_TRIAL_BYTES", 1000)
    keys = {"executor": "inline", "methods": "mezo", "out": tmp_path, "speed": True}
    return lambda **more: doctor.doctor(**keys | more)


def test_steps_are_measured_with_and_without_compile(checkup, untraced):
    found = checkup(tasks="toy-topic", set=SMALL)
    (table,) = found.speeds
    assert [(row.task, row.method, row.options) for row in table.rows] == [
        ("toy-topic", "mezo", options) for options in ("default", "compile")
    ]
    assert all(row.seconds > 0 for row in table.rows)
    assert table.title.startswith("pocket on") and "paper" not in str(table)


def test_the_papers_figures_stand_beside_ours_with_their_credit():
    like = load_suite("roberta").suite.model
    row = speed.StepCost("ours", like, "sst5", "mezo", "default", "cpu", 1.5, 7, "")
    text = str(speed.CostTable("ours", [row]))
    assert all(part in text for part in ("1.5", "0.202", "2178", "Behric"))


def test_an_option_that_fails_is_reported_and_loses_no_other_row(checkup, monkeypatch):
    def missing(*_):
        raise CompileError("no compiler")

    monkeypatch.setattr("zobench.models.fast.compiled.graph_for", missing)
    found = checkup(tasks="toy-topic", set=SMALL | {"limit": 2})
    assert [row.options for row in found.speeds[0].rows] == ["default"]
    (failure,) = found.failed
    assert "compile" in failure.check and "no compiler" in failure.detail


def test_a_gpu_gets_the_papers_rows_with_each_option_that_can_matter(monkeypatch, caplog):
    def asked(name, **given):
        variants.clear()
        list(speed.speed_jobs(name, given, on_gpu=True))
        return [(len(suite.tasks), suite.compile, suite.matmul) for suite in variants]

    variants, inputs = [], speed.gather(load_suite("quadratic").suite, [0])
    monkeypatch.setattr(speed, "gather", lambda suite, seeds: variants.append(suite) or inputs)
    assert asked("roberta", compile=False, matmul="tf32") == [(6, False, "tf32")]
    assert "graphs" not in caplog.text
    both = (False, True)
    assert asked("roberta") == [(6, on, matmul) for on in both for matmul in ("float32", "tf32")]
    assert asked("opt-13b") == [(4, on, "float32") for on in both]
    assert re.search(r"up to \d+ graphs.*--set compile=false", caplog.text)


def test_a_machine_that_cannot_train_is_not_timed(checkup):
    found = checkup(device="cuda:99")
    assert not found.speeds and "Not measured" in str(found)

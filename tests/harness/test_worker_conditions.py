"""Runs that cannot fit, and workers that lack a fast path."""

import json
import os
from types import SimpleNamespace

import pytest
import torch

import zobench
from tests.results.factories import tables, write_scores
from tests.support import is_of_a_run
from zobench.executors.context import Interrupted
from zobench.harness.costs import calibration
from zobench.results.run import in_words
from zobench.training import job, machine, model_cache, problem
from zobench.training.trainer import Trainer

TIMED = {"budget": "wallclock", "limit": 0.02, "clock": "measured"}


def test_a_run_that_cannot_fit_is_named_and_waits_for_a_larger_device(run, monkeypatch, capsys):
    built, build = [], model_cache.start_of
    monkeypatch.setattr(model_cache, "start_of", lambda *a, **k: built.append(1) or build(*a, **k))
    with monkeypatch.context() as patch:
        patch.setattr(machine, "memory_capacity", lambda device: 600_000)  # 2.5 pocket models
        frame = run(methods="conmezo,zo-adamm")
    assert frame.groupby("method").status.first().to_dict() == {
        "conmezo": "done",
        "zo-adamm": "oom",
    }
    assert len(built) == 1 and "cannot fit:     zo-adamm needs 718 kB" in capsys.readouterr().err
    assert set(run(methods="conmezo,zo-adamm").status) == {"done"} and len(built) == 2


def test_a_run_that_runs_out_of_memory_on_resuming_keeps_its_checkpoint(run, monkeypatch):
    step, taken = Trainer.step, []

    def troubled(self):
        if not is_of_a_run(self):
            return step(self)
        taken.append(self.costs.steps)
        if len(taken) == 3:
            os.kill(os.getpid(), 2)
        if len(taken) == 4:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return step(self)

    monkeypatch.setattr(Trainer, "step", troubled)
    keys = {"tasks": "released", "methods": "hizoo"}
    with pytest.raises(Interrupted):
        run("quadratic", **keys)
    assert set(run("quadratic", **keys).status) == {"oom"}
    assert set(run("quadratic", **keys).status) == {"done"} and taken == [0, 1, 2, 3, 3, 4, 5]


def drop_packing(patch):
    build = problem.FineTuning.__init__

    def without(self, *arguments):
        build(self, *arguments)
        self.dropped_shortcuts = ("packing",)

    patch.setattr(problem.FineTuning, "__init__", without)


@pytest.mark.parametrize(
    ("slow_down", "name"),
    [
        (lambda patch: patch.setenv("ZOBENCH_BACKEND", "plain"), "plain kernels"),
        (drop_packing, "no packing"),
    ],
)
def test_a_slowed_timed_run_has_its_own_id_limit_and_table(
    run, monkeypatch, tmp_path, slow_down, name
):
    speeds = iter([0.01, 0.02])
    examples = 2 * 40 / 3  # 40 rows make three batches

    def take_turns(methods, *_):
        return {methods[0]: [SimpleNamespace(with_load=next(speeds) / examples)]}, {}

    monkeypatch.setattr(calibration, "take_turns", take_turns)
    keys = {"budget": "wallclock", "limit": None, "steps": 1, "clock": "measured"}
    fast, timed, by_steps = run(**keys), run(out="fixed", **TIMED), run(out="steps", limit=0)
    assert "packing" in json.loads(fast.shortcuts[0]) and fast.slowdowns[0] == "[]"
    slow_down(monkeypatch)
    slow = run(**keys)
    assert (slow.limit[0], json.loads(slow.slowdowns[0])) == (0.02, [name])
    assert run(out="steps", limit=0).run_id[0] == by_steps.run_id[0]
    assert run(out="fixed", **TIMED).run_id[0] != timed.run_id[0]
    assert len(tables([tmp_path / "fixed"])) == 2
    assert name != in_words([name]) in zobench.table([tmp_path / "fixed"])


def test_a_worker_that_is_slower_than_the_calibrated_one_fails_its_timed_run(run, monkeypatch):
    call = job.RunJob.__call__

    def on_a_slow_worker(self, context):
        monkeypatch.setenv("ZOBENCH_BACKEND", "plain")
        return call(self, context)

    monkeypatch.setattr(job.RunJob, "__call__", on_a_slow_worker)
    assert "has plain kernels" in run("quadratic", tasks="released", **TIMED).error.item()


@pytest.mark.parametrize(("budget", "count"), [("wallclock", 2), ("steps", 1)])
def test_results_that_stored_only_their_kernels_are_kept_apart_too(tmp_path, budget, count):
    for method, backend in (("mezo", "triton"), ("conmezo", "plain")):
        write_scores(tmp_path, method, [0.6, 0.7], budget=budget, backend=backend)
    assert len(tables([tmp_path])) == count

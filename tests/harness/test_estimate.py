"""The plan against what the runs then take, on a clock that only counted work moves."""

import gc
import math
import time

import pytest
import torch

import zobench
from tests.support import SMALL
from zobench import registry
from zobench.estimators.base import ZOEstimator
from zobench.harness import plan_text
from zobench.harness.costs import calibration, estimate, method_costs, timer
from zobench.harness.inputs import gather
from zobench.models import loading
from zobench.suites.reading import load_suite
from zobench.training import problem
from zobench.training.job import RunJob

POCKET_WEIGHTS = 59_798  # steps on toy weights are free
KEYS = SMALL | {"tasks": "toy-topic", "seeds": 0, "executor": "inline", "evaluations": 2}
KEYS |= {"budget": "steps", "limit": 6, "train_size": 48, "dev_size": 40, "eval_batch_size": 8}


@pytest.fixture
def planned(monkeypatch):
    """The spec and calibration of each run that a command plans."""
    seen, too_large = {}, plan_text.why_too_large

    def note(spec, found):
        seen[spec.info.run_id] = spec, found
        return too_large(spec, found)

    monkeypatch.setattr(plan_text, "why_too_large", note)
    return seen


@pytest.fixture
def spent(monkeypatch):
    """The seconds of each run. Every part of one costs enough to be missed."""
    now, by_run = [0.0], {}

    def charge(owner, name, cost):
        function = getattr(owner, name)

        def charged(*args, **options):
            now[0] += cost(*args)
            return function(*args, **options)

        monkeypatch.setattr(owner, name, charged)

    def timed_job(self, context, call=RunJob.__call__):
        start, info = now[0], call(self, context)
        by_run[info.run_id] = now[0] - start
        return info

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(RunJob, "__call__", timed_job)
    charge(loading, "load", lambda *_: 40)
    charge(problem.FineTuning, "__init__", lambda *_: 20)
    charge(problem.FineTuning, "loss", lambda _, batch: len(batch) / 8)
    charge(problem.FineTuning, "evaluate", lambda self, *_: len(self._dev) / 4 + len(self._test))
    charge(ZOEstimator, "descend", lambda self, *_: 5 * (self.weights.space.size == POCKET_WEIGHTS))
    return by_run


@pytest.mark.parametrize(
    ("budget", "limit"), [("steps", 7), ("forwards", 25), ("wallclock", 80), ("wallclock", 11)]
)
def test_the_estimate_covers_all_that_a_run_spends(tmp_path, planned, spent, budget, limit):
    keys = KEYS | {"budget": budget, "limit": limit, "set": {"mezo-svrg.interval": 5}}
    zobench.run(out=tmp_path, methods="mezo,mezo-svrg", **keys | {"anchor_size": 48})
    assert len(spent) == 2
    # The first run pays for what they share, and the plan divides that.
    expected = sum(estimate.estimate_seconds(*planned[run_id]) for run_id in spent)
    assert expected == pytest.approx(sum(spent.values()), rel=0.04)


def test_the_planned_state_is_what_each_run_reports(tmp_path, planned):
    outcome = zobench.run(out=tmp_path, methods="mezo,hizoo,lozo,zo-adamm,adamw", **KEYS)
    for info in outcome.runs:
        spec, found = planned[info.run_id]
        weights = 4 * info.trainable_weights
        assert estimate.checkpoint_bytes(spec, found) == weights + info.state_bytes
        assert estimate.estimate_bytes(spec, found) >= weights + info.state_bytes
    assert "of memory" in outcome.plan and "of checkpoints" in outcome.plan


def test_state_measured_on_a_sample_scales_to_thirteen_billion_weights(monkeypatch):
    monkeypatch.setitem(method_costs._SAMPLE_WEIGHTS, "cpu", 1 << 20)
    layer = [[5120, 5120], [5120]] * 4 + [[20480, 5120], [20480], [5120, 20480], [5120]]
    shapes = {str(n): shape for n, shape in enumerate([[50272, 5120], *layer * 40])}
    sample, count = (
        method_costs.sample_weights(shapes, "float16", "cpu"),
        sum(map(math.prod, shapes.values())),
    )
    assert sum(map(torch.numel, sample.values())) < 2 << 20
    (setup,) = gather(load_suite("quadratic", {"tasks": "stated"}).suite, [0]).setups
    cost = method_costs.measure_method(registry.find("zo-adamm"), setup, sample, count)
    assert 2 * count + cost.state_bytes == pytest.approx(104e9, rel=0.01)
    cost = method_costs.measure_method(registry.find("conmezo"), setup, sample, count)
    assert 2 * count + cost.state_bytes < 60e9


@pytest.mark.parametrize("stalled", [1, 2, 3])
def test_one_stalled_step_does_not_set_a_methods_cost(monkeypatch, stalled):
    now, descend = [0.0], ZOEstimator.descend

    def slow(self, *arguments):
        now[0] += 0.3 if self.steps == stalled else 0.001
        return descend(self, *arguments)

    monkeypatch.setattr(ZOEstimator, "descend", slow)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    (setup,) = gather(load_suite("quadratic", {"tasks": "stated"}).suite, [0]).setups
    cost = method_costs.measure_method(registry.find("mezo"), setup, {"x": torch.ones(8)}, 8)
    assert cost.step_seconds == pytest.approx(0.001)


def test_no_garbage_is_collected_inside_a_measurement():
    def collections_while_allocating():
        before = gc.get_stats()[0]["collections"]
        kept = [[] for _ in range(10 * gc.get_threshold()[0])]
        return gc.get_stats()[0]["collections"] - before, kept

    assert timer.timed(collections_while_allocating, "cpu")[0][0] == 0
    with pytest.raises(ZeroDivisionError):
        timer.timed(lambda: 1 / 0, "cpu")
    assert collections_while_allocating()[0] > 0


def test_the_plan_names_a_method_that_takes_most_of_the_time(tmp_path, spent):
    keys = KEYS | {"dry_run": True, "limit": 1000, "train_size": 400, "anchor_size": "all"}
    plan = zobench.run(out=tmp_path, methods="mezo,lozo,mezo-svrg", **keys).plan
    # Half of its steps take 105 s and half 13 s. The others' take 9 s.
    assert "mezo-svrg takes 76% of the time" in plan
    assert "anchor_size=64" in plan and "--methods mezo,lozo " in plan
    assert "Instead" not in zobench.run(out=tmp_path, methods="mezo,lozo", **keys).plan


def test_a_second_command_measures_nothing(tmp_path, monkeypatch):
    zobench.run(out=tmp_path, methods="mezo", **KEYS)
    for name in ("load_model", "measure_task", "measure_method"):
        monkeypatch.setattr(calibration, name, None)
    assert "of memory" in zobench.run(out=tmp_path, methods="mezo", **KEYS | {"seeds": 1}).plan


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
@pytest.mark.parametrize("device", ["auto", "cpu"])
def test_a_gpu_suite_without_a_gpu_is_warned_of(tmp_path, caplog, device):
    keys = KEYS | {"model": "pocket", "sampling": "random", "methods": "mezo", "device": device}
    (mine := tmp_path / "mine.toml").write_text('extends = "roberta"')
    zobench.run(mine, out=tmp_path / "out", dry_run=True, **keys)
    assert ("meant for a GPU" in caplog.text) == (device == "auto")

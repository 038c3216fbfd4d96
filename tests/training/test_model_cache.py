"""A worker keeps what runs share, and each still starts from pristine weights."""

from types import SimpleNamespace

import pytest

from tests.support import assert_same_outcome, before_each_step
from zobench.training import model_cache
from zobench.training.problem import FineTuning

VANDAL = """if self.steps == 5:
        first = self.param_groups[0]["params"][0]
        first.data, first.grad = first.data + 1, torch.ones_like(first)"""


@pytest.fixture
def loads(monkeypatch):
    seeds, load = [], model_cache.load_model
    monkeypatch.setattr(
        model_cache, "load_model", lambda s, device: seeds.append(s.seed) or load(s, device)
    )
    return seeds


@pytest.mark.parametrize(("trainable", "expected"), [("all", [0]), ("lora", [0, 1])])
def test_runs_equal_those_that_load_everything_anew(
    trainable, expected, run, plugin, loads, monkeypatch
):
    keys = {"methods": [plugin(before_each_step(VANDAL)), "adamw", "conmezo"], "seeds": [0, 1]}
    keys |= {"tasks": ["toy-topic", "toy-sentiment"], "trainable": trainable}
    sharing = run(**keys)
    assert loads == expected and model_cache._cached is None
    monkeypatch.setattr(
        model_cache.psutil, "virtual_memory", lambda: SimpleNamespace(available=0, total=1e12)
    )
    assert_same_outcome(sharing, run(out="anew", **keys))
    assert len(loads) == len(expected) + 12


def test_step_0_is_evaluated_once_for_all_methods_and_a_trial_three_times(
    run, monkeypatch, tmp_path
):
    import zobench
    from tests.support import SMALL

    keys = SMALL | {"tasks": "toy-topic", "methods": "mezo", "budget": "steps", "limit": 16}
    keys |= {"trials": 2, "tuning_rounds": 0, "confirmations": 0, "evaluations": 8}
    zobench.tune(out=tmp_path / "out", executor="inline", dry_run=False, **keys)
    assert set(zobench.curves(tmp_path / "out", role="trial").step) == {0, 4, 8, 16}
    run(limit=1)  # which stores the calibration
    calls, evaluate = [], FineTuning.evaluate
    monkeypatch.setattr(FineTuning, "evaluate", lambda *each: calls.append(1) or evaluate(*each))
    run(methods=["mezo", "conmezo", "lozo"], seeds=1, evaluations=2)
    assert len(calls) <= 1 + 3 * 2 + 3


@pytest.mark.memory
def test_the_first_and_the_fourteenth_run_have_one_peak(run):
    methods = [f"mezo@lr={n}e-6" for n in range(1, 15)]
    peaks = run(methods=methods, limit=3, batch_size=40).peak_memory_bytes
    assert peaks.min() > 5e5 and peaks.max() < 1.1 * peaks.min()

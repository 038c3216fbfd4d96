"""The fairness rules, seen from outside the loop."""

import getpass
import json
import socket

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zobench
from tests.support import assert_same_outcome, before_each_step
from zobench.suites.reading import load_suite
from zobench.tasks import quadratic
from zobench.training import machine, problem, trainer
from zobench.training.batches import BatchOrder


@pytest.fixture
def ticking(monkeypatch):
    """A clock that only the model moves: a millisecond an example, an hour an evaluation."""
    now = [0.0]
    loss, evaluate = problem.FineTuning.loss, problem.FineTuning.evaluate

    def timed(function, cost):
        def wrapper(self, *args):
            now[0] += cost(*args)
            return function(self, *args)

        return wrapper

    monkeypatch.setattr(trainer.Trainer, "_clock", lambda self: now[0])
    monkeypatch.setattr(problem.FineTuning, "loss", timed(loss, lambda batch: len(batch) / 1000))
    monkeypatch.setattr(problem.FineTuning, "evaluate", timed(evaluate, lambda *_: 3600))


def test_every_method_starts_alike_and_pays_its_true_cost(run):
    frame = run(methods="mezo,hizoo,mezo-svrg,adamw,sgd", limit=4)
    assert frame[frame.step == 0].dev_loss.nunique() == 1
    assert set(frame.status) == {"done"} and sorted(set(frame.step)) == [0, 2, 4]
    # 40 rows make batches of 16, 16, 8, 16; the anchor has 32.
    expected = {"mezo": 2 * 3.5, "hizoo": 3 * 3.5, "adamw": 3 * 3.5, "sgd": 3 * 3.5}
    expected["mezo-svrg"] = 2 * (2 * 2) + 4 * 2
    assert frame[frame.step == 4].set_index("method").forwards.to_dict() == expected


def test_a_forwards_budget_is_filled_but_never_passed(run):
    last = run(methods="mezo,hizoo,mezo-svrg", budget="forwards", limit=11).groupby("method").last()
    assert last.forwards.to_dict() == {"hizoo": 10.5, "mezo": 10, "mezo-svrg": 8}


def test_a_timed_run_is_a_prefix_of_a_run_by_steps(run, ticking):
    timed = run(methods="conmezo,mezo-svrg", budget="wallclock", limit="0.3s", evaluations=3)
    for method, curve in timed.groupby("method"):
        end = curve.iloc[-1]
        assert 0.3 - 0.064 < end.train_seconds <= 0.3
        by_steps = run(methods=method, limit=int(end.step) + 2, evaluations=100).set_index("step")
        assert by_steps.dev_loss[curve.step].tolist() == curve.dev_loss.tolist()


def test_the_default_time_limit_is_conmezos_and_is_reused(run, ticking, monkeypatch):
    keys = {"budget": "wallclock", "limit": None, "steps": 5, "train_size": 48, "clock": "measured"}
    assert run(**keys).limit.unique().tolist() == [pytest.approx(5 * 2 * 0.016)]
    monkeypatch.setattr("zobench.harness.costs.calibration.take_turns", None)
    assert run(methods="hizoo", **keys).iloc[-1].step == 3


def test_limit_zero_gives_the_zero_shot_row_alone(run):
    (row,) = run(limit=0).itertuples()
    assert (row.step, row.forwards, row.selected) == (0, 0, True) and 0 < row.test_score < 1


@pytest.mark.parametrize("column", ["dev_score", "dev_loss"])
def test_selection_is_the_earliest_best_on_dev_after_step_zero(run, column):
    frame = run(limit=12, evaluations=6, select_by=column, lr=3e-3)[1:]
    best = frame.dev_score.idxmax() if column == "dev_score" else frame.dev_loss.idxmin()
    assert frame.index[frame.selected].tolist() == [best]


@given(st.integers(2, 70), st.integers(1, 20), st.integers(0, 2**32 - 1))
def test_each_epoch_visits_every_row_once(rows, batch_size, seed):
    order = BatchOrder(rows, load_suite("quick", {"batch_size": batch_size}).suite, seed)
    steps = -(-rows // batch_size)
    for epoch in (1, 0):
        seen = [row for step in range(steps) for row in order.minibatch(epoch * steps + step)]
        assert sorted(seen) == list(range(rows))


def test_micro_batches_and_diagnostics_leave_the_path_alone(run):
    plain = run(methods="conmezo")
    assert run(methods="conmezo", micro_batch_size=5).dev_loss.tolist() == pytest.approx(
        plain.dev_loss.tolist(), abs=1e-3
    )
    diagnosed = run(methods="conmezo", diagnostics=True)
    assert_same_outcome(plain, diagnosed)
    assert 0 < json.loads(diagnosed.diagnostics.iloc[-1])["cos2_momentum"] < 0.01


def test_the_quadratic_follows_a_numpy_mezo(run):
    from zobench.kernels.noise import noise_key, normal

    frame = run("quadratic", tasks="released", limit=50, seeds=3)
    assert frame.dev_loss[0] == pytest.approx(2.4382, abs=1e-4)  # the released code's value
    sigma, x = np.logspace(-9, 0, 1000), quadratic.start()
    for step in range(50):
        z = normal(noise_key(3, step), 0, 0, 1000).double().numpy()
        x -= 0.01 * (sigma * x @ z) * z
    assert frame.dev_loss.iloc[-1] == pytest.approx(sigma @ x**2 / 2, rel=1e-5)


def test_a_finished_run_is_skipped_until_something_changes(run, plugin, tmp_path):
    method = plugin(before_each_step("pass"))
    first = run(methods=method)
    assert run(methods=method).train_seconds.equals(first.train_seconds)
    changed = [
        run(methods=method, lr=1e-5),
        run(methods=method, seeds=1),
        run(methods=method, test_size=9),
    ]
    changed.append(run(methods=plugin(before_each_step("1"))))
    assert len({frame.run_id[0] for frame in [first, *changed]}) == 5


def test_results_name_no_user_host_or_path(run, plugin, tmp_path):
    from zobench.models.locate import POCKET

    failing = plugin(before_each_step(f"open('{tmp_path}/absent')"))
    frame = run(model=str(POCKET), methods=["mezo", failing])
    text = frame.to_csv()
    assert "absent" in text and "--model pocket" in text
    for private in (
        str(tmp_path),
        str(POCKET.parent),
        f"/{getpass.getuser()}",
        f'"{socket.gethostname()}"',
    ):
        assert private not in text


def test_the_stored_command_repeats_the_run(run, tmp_path):
    import shlex

    from zobench.cli import main

    first = run(
        methods="zo-adamm", set={"zo-adamm.betas": [0.5, 0.9], "freeze_patterns": ["*.bias"]}
    )
    words = [
        *shlex.split(first.command[0])[1:],
        "--executor",
        "inline",
        "--out",
        str(tmp_path / "b"),
    ]
    assert main(words) == 0
    assert [path.stem for path in (tmp_path / "b" / "runs").iterdir()] == [first.run_id[0]]


def test_only_the_released_rounding_loses_the_update_and_its_table_says_so(run, tmp_path):
    keys = {"dtype": "bfloat16", "lr": 1e-7, "limit": 4}
    assert run(rounding="released", **keys).update_share[0] < 0.2
    assert "less than half" in zobench.table(tmp_path / "out", only="summary")
    assert run(out="default", **keys).update_share[0] == pytest.approx(1, abs=0.3)


def test_the_metric_can_be_the_objective(run):
    frame = run(objective="metric", limit=2, evaluations=2, train_size=48)
    assert (frame.train_loss[1:] * 32).tolist() == (frame.train_loss[1:] * 32).round().tolist()
    with pytest.raises(zobench.UsageError, match="adamw needs a gradient"):
        run(objective="metric", methods="adamw")


def test_state_follows_the_trainable_weights(run):
    row = run(methods="conmezo", trainable="lora", lora_rank=2, limit=1).iloc[0]
    assert row.trainable_weights < 2000 and row.state_bytes == 4 * row.trainable_weights


@pytest.mark.memory
def test_peak_memory_is_not_an_earlier_runs(run, plugin):
    greedy = plugin(before_each_step("torch.ones(50_000_000)"))
    assert run(methods=greedy, limit=1).peak_memory_bytes[0] > 190e6
    assert run(limit=1).peak_memory_bytes[0] < 50e6


@pytest.mark.parametrize(("others", "disturbed"), [(0.3, False), (10_000.0, True)])
def test_other_load_flags_a_timed_run(run, monkeypatch, others, disturbed):
    samples = iter([(0.0, 0.0), (10.0, others)])
    monkeypatch.setattr(machine.OtherLoad, "_sample", staticmethod(samples.__next__))
    assert run(budget="wallclock", limit=0.01, clock="measured").disturbed[0] == disturbed


def test_a_zero_shot_run_scores_only_a_small_dev_set(run):
    small, large = (run(limit=0, dev_size=size).iloc[0] for size in (16, 1001))
    assert small.dev_loss > 0 and large.dev_rows == 1001 and not large.dev_loss > 0
    assert (large.status, large.test_score, large.selected) == ("done", small.test_score, True)

import json
import os
import sys

import pytest

import zobench
from tests.support import assert_same_outcome, before_each_step
from zobench.executors.context import Interrupted
from zobench.training import trackers

GRID = {"tasks": "released", "limit": 20, "evaluations": 4}


def test_an_interrupted_run_can_be_shown_until_it_ends(run, plugin, tmp_path):
    marker = tmp_path / "stopped"
    stop = f"if (self.seed, self.steps) == (7, 12) and not os.path.exists('{marker}'): "
    stop += f"open('{marker}', 'w'); "
    method = plugin(before_each_step(stop + "os.kill(os.getpid(), signal.SIGINT)"))
    with pytest.raises(Interrupted):
        run("quadratic", methods=method, seeds=7, **GRID)
    (table,) = json.loads(zobench.table([tmp_path / "out"], "json", unfinished=True))["tables"]
    frame = run("quadratic", methods=method, seeds=7, **GRID)
    assert table["cells"][0]["unfinished"] == 1
    assert table["cells"][0]["mean"] == pytest.approx(frame[frame.step <= 10].dev_loss[1:].min())
    assert not list((tmp_path / "out" / "unfinished").iterdir())


@pytest.mark.memory
def test_a_workers_first_snapshot_is_no_part_of_a_runs_peak_memory(run, plugin):
    hurry = "if (self.seed, self.steps) == (7, 12): zobench.training.loop._SECONDS_AFTER_STEP = 0"
    method = plugin(before_each_step(hurry))
    frame = run("quadratic", methods=method, seeds=7, executor="local", **GRID)
    assert set(frame.status) == {"done"} and frame.peak_memory_bytes[0] < 25e6


def test_progress_names_a_trials_setting_and_its_dev_loss(tmp_path, capsys):
    keys = {"methods": "mezo", "set": {"grid.mezo.lr": [1e-3, 2e-3], "confirmations": 0}}
    zobench.tune("quadratic", out=tmp_path, executor="inline", **keys, **GRID)
    assert "released mezo seed 1000 (lr=0.002): done, dev loss 2." in capsys.readouterr().err


def test_a_further_evaluation_changes_nothing_else(run):
    plain = run("quadratic", **GRID)
    more = run("quadratic", evaluate_at=[3, 19], **GRID)
    assert more.step.tolist() == [0, 3, 5, 10, 15, 19, 20]
    kept = more[more.step.isin(plain.step)]
    assert_same_outcome(kept.assign(train_loss=0), plain.assign(train_loss=0))


def test_tensorboard_gets_every_evaluation(run, tmp_path):
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    frame = run("quadratic", track="tensorboard", **GRID)
    (folder,) = (tmp_path / "out" / "tensorboard" / "released").iterdir()
    events = reader.EventAccumulator(str(folder)).Reload().Scalars("dev_loss")
    assert [event.step for event in events] == frame.step.tolist()
    assert [event.value for event in events] == pytest.approx(frame.dev_loss.tolist())
    assert frame.run_id[0] == run("quadratic", out="plain", **GRID).run_id[0]


def test_wandb_gets_every_evaluation_offline(run, tmp_path, monkeypatch):
    for name in ("DIR", "CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path / "home"))
    assert (os.environ["WANDB_MODE"], os.environ["WANDB_ERROR_REPORTING"]) == ("offline", "false")
    wandb = pytest.importorskip("wandb")
    try:
        callers = wandb.init(dir=tmp_path / "home")
        frame = run("quadratic", track="wandb", **GRID)
        callers.log({"still open": 1})
        assert wandb.run is callers
    finally:
        wandb.teardown()
    (log,) = (tmp_path / "out" / "wandb").glob("offline-run-*/*.wandb")
    assert frame.run_id[0].encode() in log.read_bytes() and frame.run_id[0] not in log.name
    assert frame.warnings[0] == "[]"
    assert all(repr(loss).encode() in log.read_bytes() for loss in frame.dev_loss)


def test_a_missing_or_broken_tracker_is_named(run, monkeypatch):
    monkeypatch.setattr(trackers._TensorBoard, "__init__", lambda *_: 1 / 0)
    monkeypatch.setattr("zobench.harness.experiment.require_tracker", lambda name: None)
    frame = run("quadratic", track="tensorboard", **GRID)
    assert frame.status[0] == "done" and "Logging to tensorboard stopped" in frame.warnings[0]
    monkeypatch.setitem(sys.modules, "wandb", None)
    with pytest.raises(zobench.UsageError, match=r'pip install "\.\[wandb\]"'):
        trackers.require_tracker("wandb")


def test_a_tracker_that_cannot_finish_does_not_fail_the_run(run, monkeypatch):
    pytest.importorskip("tensorboard")
    monkeypatch.setattr(trackers._TensorBoard, "close", lambda _: 1 / 0)
    frame = run("quadratic", track="tensorboard", **GRID)
    assert frame.status[0] == "done" and "Logging to tensorboard stopped" in frame.warnings[0]

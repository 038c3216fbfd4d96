"""Whatever goes wrong stays in its run, and nothing finished is lost."""

import errno
import os
import shutil
from pathlib import Path

import pytest
import torch

import zobench
from tests.support import assert_same_outcome, before_each_step
from zobench import tensor_files
from zobench.executors.context import Interrupted
from zobench.files import atomic_path
from zobench.models.locate import POCKET
from zobench.training import problem
from zobench.training.state.folder import OutputFolder
from zobench.training.trainer import Trainer


@pytest.mark.parametrize(
    "keys",
    [
        {"methods": "conmezo"},
        {"methods": "mezo-svrg", "budget": "forwards", "limit": 30},
        {"methods": "zo-adamm", "dtype": "bfloat16"},
        {"methods": "adamw"},
        {"methods": "lozo-m", "trainable": "lora", "save": True},
        {"methods": "hizoo", "trainable": "pattern", "train_patterns": "*.bias"},
    ],
    ids=lambda keys: keys["methods"],
)
def test_an_interrupted_run_continues_bit_for_bit(run, interrupt, tmp_path, monkeypatch, keys):
    clean = run(out="clean", **keys)
    interrupt(at=4)
    with pytest.raises(Interrupted):
        run(**keys)
    steps, step = [], Trainer.step
    monkeypatch.setattr(Trainer, "step", lambda self: steps.append(self.costs.steps) or step(self))
    assert_same_outcome(run(**keys), clean)
    assert steps[0] == 5 and not list((tmp_path / "out" / "checkpoints").iterdir())


def test_time_already_spent_counts_once(run, interrupt, monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(Trainer, "_clock", lambda self: next(ticks))  # a second a step
    interrupt(at=3)
    with pytest.raises(Interrupted):
        run(budget="wallclock", limit=8.5, train_size=48)
    end = run(budget="wallclock", limit=8.5, train_size=48).iloc[-1]
    assert (end.step, end.train_seconds) == (8, 8)


@pytest.mark.parametrize("kind", ["checkpoints", "runs"])
def test_a_truncated_file_is_set_aside_and_only_its_run_redone(
    run, interrupt, tmp_path, caplog, kind
):
    clean = run(out="clean", seeds=[0, 1])
    first = run(seeds=0)
    if kind == "checkpoints":
        interrupt(at=2)
        with pytest.raises(Interrupted):
            run(seeds=1)
    else:
        run(seeds=1)
    (path,) = (tmp_path / "out" / kind).glob(f"{clean.run_id.iloc[-1]}*")
    path.write_bytes(path.read_bytes()[:-20])
    again = run(seeds=[0, 1])
    assert_same_outcome(again, clean)
    assert again.train_seconds[: len(first)].equals(first.train_seconds)
    assert path.name in caplog.text and len(list((tmp_path / "out" / "damaged").iterdir())) == 1


def test_a_flipped_bit_in_a_checkpoint_is_noticed(tmp_path):
    path = tmp_path / "state"
    tensor_files.write_tree(path, {"weights": torch.ones(9)})
    path.write_bytes(path.read_bytes()[:-1] + b"\0")
    with pytest.raises(zobench.ZobenchError, match="checksum"):
        tensor_files.read_tree(path)


def test_files_follow_the_umask_and_a_claim_clears_what_a_killed_writer_left(tmp_path):
    folder = OutputFolder(tmp_path)
    tensor_files.write_tree(path := folder.checkpoint("a"), {})
    (tmp_path / "ordinary").touch()
    assert path.stat().st_mode == (tmp_path / "ordinary").stat().st_mode
    killed = atomic_path(path)
    killed.__enter__().write_text("half")
    with folder.claim("a"):
        assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_is_a_clear_error_and_earlier_results_stay(run, tmp_path, monkeypatch):
    first = run(seeds=0)

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", no_space)
        with pytest.raises(zobench.ZobenchError, match=r"No space left.*Free some space"):
            run(seeds=[0, 1])
    assert not list((tmp_path / "out").rglob("*.partial"))
    assert run(seeds=0).equals(first)


def test_divergence_is_a_result_and_spoils_no_other_run(run):
    frame = run(
        "quadratic",
        tasks="stated",
        methods="mezo,conmezo",
        limit=900,
        set={"mezo.lr": 1e300},
    )
    diverged = frame[frame.method == "mezo"]
    assert (
        set(diverged.status) == {"diverged"} and diverged.step.iloc[0] == 0 < diverged.step.iloc[-1]
    )
    alone = run("quadratic", out="alone", tasks="stated", methods="conmezo", limit=900)
    assert_same_outcome(frame[frame.method == "conmezo"], alone)


@pytest.mark.parametrize(("fits", "status"), [(4, "done"), (0, "oom")])
def test_out_of_memory_first_shrinks_the_micro_batch(run, monkeypatch, fits, status):
    expected = run(out="small", micro_batch_size=4)
    loss = problem.FineTuning.loss

    def limited(self, batch):
        if max(map(len, batch.micro_batches)) > fits:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return loss(self, batch)

    monkeypatch.setattr(problem.FineTuning, "loss", limited)
    frame = run()
    assert set(frame.status) == {status}
    if fits:
        assert_same_outcome(frame, expected)
        assert "shrank to 4" in frame.warnings[0]


def test_a_slow_path_that_is_met_during_a_run_is_stored_with_it(run, plugin):
    body = """def advance(self, closure, anchor):
    from zobench.errors import warn_slow
    if len(self.names) > 2:
        warn_slow("Every pass copies the tensors.")
    super().advance(closure, anchor)"""
    assert "Every pass copies" in run(methods=plugin(body)).warnings[0]


def test_a_failure_is_recorded_and_retried(run, plugin, tmp_path):
    mended = tmp_path / "mended"
    method = plugin(
        before_each_step(f"assert self.steps < 4 or os.path.exists('{mended}'), 'not yet'")
    )
    frame = run(methods=[method, "mezo"])
    mine = frame[frame.method == "mine"]
    assert (
        set(mine.status) == {"failed"} and "AssertionError: not yet (line 4)" in mine.error.iloc[0]
    )
    assert set(frame[frame.method == "mezo"].status) == {"done"}
    mended.touch()
    assert set(run(methods=[method, "mezo"]).status) == {"done"}


def test_a_model_edited_during_a_grid_is_not_run_under_its_old_identity(run, plugin, tmp_path):
    model = shutil.copytree(POCKET, tmp_path / "model")
    editing = plugin(
        f"def diagnostics(self): return print(file=open('{model}/config.json', 'a')) or {{}}"
    )
    frame = run(model=str(model), methods=[editing, "mezo"])
    assert "have changed since the grid began" in frame[frame.method == "mezo"].error.item()


FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1"


def test_a_checkpoint_from_a_newer_version_is_refused_by_name(run, tmp_path, monkeypatch):
    (source,) = (FIXTURE / "checkpoints").iterdir()
    with monkeypatch.context() as patch:
        tree = tensor_files.read_tree(source)
        patch.setattr(tensor_files, "FORMAT_VERSION", 99)
        tensor_files.write_tree(newer := tmp_path / "out" / "checkpoints" / source.name, tree)
    with pytest.raises(zobench.UsageError, match=f"{source.name} has format version 99"):
        run("quadratic", tasks="released", methods="conmezo", limit=10)
    assert newer.exists()

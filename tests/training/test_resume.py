"""A run is its losses: they continue it without a checkpoint, and make a finished one longer."""

import shutil

import pytest
import torch

import zobench
from tests.support import IN_THE_WEIGHTS, SMALL, assert_same_outcome, before_each_step, is_of_a_run
from zobench.executors.context import Interrupted
from zobench.tensor_files import read_tree, write_tree
from zobench.training import loop, problem
from zobench.training.trainer import Trainer

REPLAYABLE = [name for name in IN_THE_WEIGHTS if name != "agzo"]


@pytest.fixture
def real_steps(monkeypatch):
    """The steps that go through the model from now on."""

    def watch():
        steps, step = [], Trainer.step

        def noted(trainer):
            if is_of_a_run(trainer):
                steps.append(trainer.costs.steps)
            return step(trainer)

        monkeypatch.setattr(Trainer, "step", noted)
        return steps

    return watch


@pytest.fixture
def small_files(run, interrupt, tmp_path):
    """Stop a run after five steps, and copy only unfinished/ to the folder `moved`."""

    def make(**keys):
        interrupt(at=4)
        with pytest.raises(Interrupted):
            run(out="begun", **keys)
        folder = shutil.copytree(tmp_path / "begun/unfinished", tmp_path / "moved/unfinished")
        return next(folder.glob("*.safetensors"), None)

    return make


def path_of(folder, frame):
    """Every loss that the optimizer saw, and the weights at its best step and at its last."""
    stored = read_tree(folder / "replay" / f"{frame.run_id[0]}.safetensors")
    return stored["losses"].tolist(), stored["weights_checksum"], stored["weight_sample"]


def edit(path, change):
    tree = read_tree(path)
    change(tree)
    write_tree(path, tree)


@pytest.mark.parametrize(
    "keys",
    [
        *({"methods": name} for name in REPLAYABLE),
        {"methods": "mezo-svrg", "budget": "forwards", "limit": 40},
        {"methods": "conmezo", "dtype": "bfloat16", "rounding": "exact"},
        {"methods": "lozo-m", "trainable": "lora", "save": True},
    ],
    ids=lambda keys: "-".join(map(str, keys.values())),
)
def test_continued_and_lengthened_runs_equal_an_uninterrupted_one(
    run, small_files, real_steps, tmp_path, keys
):
    keys = {"limit": 8} | keys
    clean = run(out="clean", **keys)
    assert small_files(**keys).stat().st_size < 20_000
    shorter = run(out="longer", **keys | {"limit": keys["limit"] * 3 // 8, "evaluations": 1})
    for out, first in (("moved", 5), ("longer", shorter.step.max())):
        steps = real_steps()
        again = run(out=out, **keys)
        assert_same_outcome(again, clean)
        assert path_of(tmp_path / out, again) == path_of(tmp_path / "clean", clean)
        assert steps[0] == first > 0 and again.warnings[0] == clean.warnings[0]
        assert not list((tmp_path / out).glob("unfinished/*"))
    assert len(list((tmp_path / "longer/runs").iterdir())) == 2


def test_losses_take_a_run_on_from_an_older_checkpoint(run, real_steps, monkeypatch, tmp_path):
    clean, step = run(out="clean", methods="conmezo", limit=8), Trainer.step

    def killed(self):
        if self.costs.steps == 6:
            raise KeyboardInterrupt
        return step(self)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", killed)
        patch.setattr(loop, "_SECONDS_AFTER_STEP", 0)
        with pytest.raises(KeyboardInterrupt):
            run(methods="conmezo", limit=8, save=True)
    (checkpoint,) = (tmp_path / "out/checkpoints").iterdir()
    assert read_tree(checkpoint)["ledger"]["steps"] == 4
    steps = real_steps()
    assert_same_outcome(run(methods="conmezo", limit=8, save=True), clean)
    assert steps == [6, 7]


def test_other_rounding_of_the_weights_is_said_and_stored(run, small_files):
    def nudge(tree):
        sample = tree["weight_sample"]
        sample |= {"checksum": "0", "values": [x * (1 + 1e-7) for x in sample["values"]]}
        tree["hardware"] = "Another CPU"

    edit(small_files(), nudge)
    frame = run(out="moved")
    assert set(frame.status) == {"done"}
    assert "from Another CPU" in frame.warnings[0] and "weights are rounded" in frame.warnings[0]


@pytest.mark.parametrize(("factor", "status"), [(1 + 1e-6, "done"), (1.5, "failed")])
def test_a_model_that_gives_other_losses_is_noticed(run, small_files, monkeypatch, factor, status):
    small_files()
    loss = problem.FineTuning.loss
    monkeypatch.setattr(problem.FineTuning, "loss", lambda *given: loss(*given) * factor)
    row = run(out="moved").iloc[0]
    assert row.status == status
    if status == "done":
        assert "to another machine" in row.warnings and "losses are rounded" in row.warnings
    else:
        assert "is now" in row.error


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda tree: tree.update(losses=tree["losses"].flip(0)), "other weights"),
        (lambda tree: tree.update(losses=tree["losses"][:-1]), "more losses"),
        (lambda tree: tree.update(losses=torch.cat([tree["losses"]] * 2)), "fewer losses"),
        (lambda tree: tree.update(run_id="another"), "the run another"),
    ],
)
def test_losses_of_another_run_are_refused_and_kept(run, small_files, change, reason):
    edit(path := small_files(), change)
    before, row = path.read_bytes(), run(out="moved").iloc[0]
    assert row.status == "failed" and reason in row.error and "delete that file" in row.error
    assert path.read_bytes() == before


def test_a_damaged_file_of_losses_is_set_aside(run, small_files, caplog):
    path = small_files()
    path.write_bytes(path.read_bytes()[:-3])
    assert_same_outcome(run(out="moved"), run(out="clean"))
    assert path.name in caplog.text


def test_a_first_order_run_says_that_it_starts_again(run, small_files, caplog):
    assert small_files(methods="adamw") is None
    assert_same_outcome(run(out="moved", methods="adamw"), run(out="clean", methods="adamw"))
    assert "starts again" in caplog.text


def test_a_method_that_cannot_be_replayed_starts_a_longer_run_anew(run, plugin, real_steps, caplog):
    method = plugin(before_each_step("self.descend(self.noise(1) * (time.time_ns() % 997))"))
    keys = {"methods": method, "lr": 1e-6}
    run(limit=3, **keys)
    steps = real_steps()
    assert set(run(**keys).status) == {"done"}
    assert steps[0] == 0 and "starts anew" in caplog.text


def test_a_longer_timed_run_is_charged_for_the_steps_that_it_replays(run, real_steps, monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(Trainer, "_clock", lambda self: next(ticks))  # a second a step
    run(budget="wallclock", limit=5.5, train_size=48)
    steps = real_steps()
    longer = run(budget="wallclock", limit=8.5, train_size=48, evaluations=4)
    assert steps == [5, 6, 7] and longer.train_seconds.tolist() == longer.step.tolist()


def test_the_plan_names_longer_runs_and_no_other_setting_counts_as_one(run, tmp_path):
    run()
    keys = SMALL | {"tasks": "toy-topic", "methods": "mezo", "seeds": 0, "executor": "inline"}
    keys |= {"out": tmp_path / "out", "budget": "steps", "limit": 60, "dry_run": True}
    assert "1 will go on from a shorter run" in zobench.run(**keys).plan
    for other in ({"lr": 1e-5}, {"seeds": 1}, {"batch_size": 8}, {"limit": 3}):
        assert "shorter run" not in zobench.run(**keys | other).plan

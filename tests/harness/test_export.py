import itertools
import shutil
from types import SimpleNamespace

import pytest
import torch
import transformers

import zobench
from baselines.stock_forward import masked_loss
from tests.support import SMALL, before_each_step
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite
from zobench.tensor_files import read_tree, write_tree


def stock_figures(folder):
    """The dev loss and the test accuracy, from plain transformers alone."""
    model = transformers.AutoModelForMaskedLM.from_pretrained(folder)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    data = gather(load_suite("quick", SMALL | {"tasks": "toy-topic"}).suite, [0]).setups[0].data
    right = 0
    with torch.no_grad():
        for example in data.test:
            text = "".join("<mask>" if piece.is_mask else piece.text for piece in example.pieces)
            ids = tokenizer(text, return_tensors="pt").input_ids
            logits = model(ids).logits[ids == tokenizer.mask_token_id][0]
            words = [
                tokenizer.encode(word, add_special_tokens=False)[0] for word in example.candidates
            ]
            right += int(logits[words].argmax()) in example.correct
        return float(masked_loss(model, tokenizer, data.dev, data.scoring)()), right / len(
            data.test
        )


@pytest.mark.parametrize(
    "keys",
    [
        {"methods": "conmezo"},
        {"methods": "mezo-svrg"},
        {"methods": "lozo-m", "trainable": "lora", "lr": 3e-3},
        {"methods": "mezo", "trainable": "pattern", "train_patterns": "*.bias", "lr": 3e-3},
        {"methods": "adamw", "save": True},
        {"methods": "adamw", "save": True, "trainable": "lora"},
    ],
    ids=lambda keys: "-".join(map(str, keys.values())),
)
def test_an_exported_model_has_the_runs_scores(run, tmp_path, keys):
    frame = run(evaluations=3, select_by="dev_loss", **keys)
    (chosen,) = frame[frame.selected].itertuples()
    loss, score = stock_figures(zobench.export(tmp_path / "out", tmp_path / "model"))
    assert abs(chosen.dev_loss - frame.dev_loss[0]) > 1e-4
    assert (loss, score) == (pytest.approx(chosen.dev_loss, abs=1e-5), chosen.test_score)
    assert len(list((tmp_path / "out").glob("weights/*"))) == keys.get("save", False)


def test_a_plugin_is_replayed_from_eight_bytes_a_step(run, plugin, tmp_path):
    frame = run(methods=plugin(before_each_step("pass")))
    (replay,) = (tmp_path / "out" / "replay").iterdir()
    assert read_tree(replay)["losses"].nbytes == 8 * 6
    loss, _ = stock_figures(zobench.export(tmp_path / "out", tmp_path / "model"))
    assert loss == pytest.approx(frame[frame.selected].dev_loss.item(), abs=1e-5)
    plugin(before_each_step("1"))
    with pytest.raises(zobench.UsageError, match="edited since the run"):
        zobench.export(tmp_path / "out", tmp_path / "other")


def test_a_replay_that_differs_is_refused(run, tmp_path, monkeypatch):
    run()
    (path,) = (tmp_path / "out" / "replay").iterdir()
    replay = read_tree(path)
    replay["losses"][0] += 1e-4
    write_tree(path, replay)
    monkeypatch.setattr("zobench.training.machine.describe_hardware", lambda device: "an abacus")
    with pytest.raises(zobench.ZobenchError, match=r"checksum.*is an abacus.*save=true"):
        zobench.export(tmp_path / "out", tmp_path / "model")
    assert not (tmp_path / "model").exists()


def test_export_says_what_it_needs(run, tmp_path):
    run(methods="mezo,sgd", limit=1)
    with pytest.raises(zobench.UsageError, match=r"2 finished runs match(.|\n)*--method sgd"):
        zobench.export(tmp_path / "out", tmp_path / "model")
    zobench.export(tmp_path / "out", tmp_path / "sgd", method="sgd")  # it checks what it writes
    shutil.rmtree(tmp_path / "out" / "weights")
    with pytest.raises(zobench.UsageError, match="cannot be replayed"):
        zobench.export(tmp_path / "out", tmp_path / "model", method="sgd")
    with pytest.raises(zobench.UsageError, match="already exists"):
        zobench.export(tmp_path / "out", tmp_path, method="mezo")


def test_a_slow_replay_says_once_a_minute_how_far_it_is(run, tmp_path, monkeypatch, capsys):
    frame = run(methods="conmezo", limit=55, evaluations=1, select_by="dev_loss")
    assert list(frame.step[frame.selected]) == [55]
    clock = SimpleNamespace(monotonic=itertools.count(step=40).__next__)
    monkeypatch.setattr("zobench.harness.rebuild.time", clock)
    capsys.readouterr()
    zobench.export(tmp_path / "out", tmp_path / "model")
    lines = [line for line in capsys.readouterr().err.splitlines() if "rebuilding" in line]
    assert lines == ["rebuilding step 25 of 55 from losses"]

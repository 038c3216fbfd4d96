"""What a model's keys and faults do to a whole command."""

import json

import pytest
import torch
from safetensors.torch import load_file, save_file

import zobench
from tests.models import architectures, cases, tiny
from tests.support import SMALL
from zobench.harness.checks import fitted_to_model
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite

OWN_TASK = """
extends = "opt"
tasks = ["faq"]
device = "cpu"
dtype = "float32"
batch_size = 4
train_size = 8
dev_size = 4

[task.faq]
data = { train = "faq.csv" }
template = "{question}:"
answer_column = "answer"
max_new_tokens = 3
"""


@pytest.fixture
def faq(tmp_path):
    rows = "".join(f"What is {'x' * number},{number}\n" for number in range(15))
    (tmp_path / "faq.csv").write_text(f"question,answer\n{rows}")
    (tmp_path / "faq.toml").write_text(OWN_TASK)
    return tmp_path / "faq.toml"


def fingerprints(suite, model, **keys):
    """The task's fingerprint in format 1, and now."""
    inputs = gather(load_suite(suite, {"model": str(model), **keys}).suite, [0])
    fitted = fitted_to_model(inputs)
    later_seed = fitted.setups_for(inputs.setups[0].suite, [1])[0]
    assert later_seed.task_fingerprint == fitted.setups[0].task_fingerprint
    return inputs.setups[0].task_fingerprint, later_seed.task_fingerprint


def test_only_a_corrected_task_gets_a_new_fingerprint(faq, tmp_path):
    model = tiny.save_causal(tmp_path / "model", "llama", vocab_size=400)
    assert len(set(fingerprints("quick", "pocket"))) == 1
    old, compared_anew = fingerprints(faq, model)  # no longer by SQuAD's rules
    seen = [old, compared_anew, fingerprints(faq, model, train_size=100, dev_size=10)[1]]
    tokenizer = tiny.make_tokenizer(None, "<s> $A")
    for template in ("{{ messages[0].content }}?", "{{ messages[0].content }}!"):
        tokenizer.chat_template = template
        tokenizer.save_pretrained(tiny.save_causal(tmp_path / template[-1], "llama"))
        seen.append(fingerprints(faq, tmp_path / template[-1], chat_template=True)[1])
    tokenizer.add_tokens([".\n"])
    tokenizer.save_pretrained(model)
    assert len({*seen, fingerprints(faq, model)[1]}) == 6


def test_a_shortcut_that_the_rows_drop_is_named_and_sets_the_runs_apart(run, faq, tmp_path):
    model = architectures.save("rwkv", tmp_path / "rwkv")
    frame = run(faq, model=str(model), limit=1, evaluations=1, eps=1e-6)
    assert "batched_generation" in frame.warnings[0]
    assert frame.task_fingerprint[0] != fingerprints(faq, model)[0]


def test_an_overflow_at_step_0_stops_the_command_and_blames_the_dtype(run, faq, tmp_path, caplog):
    model = tiny.save_causal(tmp_path / "model", "llama", dtype="bfloat16")
    weights = load_file(model / "model.safetensors")
    weights["model.layers.0.mlp.up_proj.weight"] *= 1e5
    save_file(weights, model / "model.safetensors")
    with pytest.raises(zobench.UsageError, match=r"before any training\. The dtype is the likely"):
        run(faq, model=str(model), dtype="float16")
    assert "saved in bfloat16 and is run in float16" in caplog.text
    assert not list((tmp_path / "out").glob("runs/*"))


def test_tf32_is_recorded_and_gets_a_table_of_its_own(run, tmp_path):
    try:
        plain, rounded = (run(limit=1, matmul=matmul).iloc[0] for matmul in ("float32", "tf32"))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert "matmul" not in json.loads(plain.protocol)
    assert [json.loads(each.config)["matmul"] for each in (plain, rounded)] == ["float32", "tf32"]
    assert len(json.loads(zobench.table([tmp_path / "out"], "json"))["tables"]) == 2


def test_a_prefix_is_trained_and_exported_with_the_runs_loss(run, tmp_path):
    frame = run(trainable="prefix", lr=0.3, eps=0.1)
    best = frame.dev_loss[frame.selected].item()
    assert best != pytest.approx(frame.dev_loss[0], rel=1e-4)
    data = gather(load_suite("quick", SMALL | {"tasks": "toy-topic"}).suite, [0]).setups[0].data
    exported = cases.loaded(zobench.export(tmp_path / "out", tmp_path / "model"), "masked")
    scorer = exported.scorer(data.scoring)
    assert scorer.evaluate(scorer.encode(data.dev), 16).loss == pytest.approx(best, rel=1e-5)


def test_settings_by_task_allow_another_kind_of_model_but_no_misspelt_task(faq, tmp_path):
    model = tiny.save_causal(tmp_path / "model", "llama", vocab_size=400)
    keys = {"model": str(model), "mezo.task.trec.lr": 1e-3}  # a causal model has no such task
    assert [setup.task for setup in gather(load_suite(faq, keys).suite, [0]).setups] == ["faq"]
    with pytest.raises(zobench.UsageError, match="Did you mean 'faq'"):
        gather(load_suite(faq, keys | {"mezo.task.faqs.lr": 1e-3}).suite, [0])

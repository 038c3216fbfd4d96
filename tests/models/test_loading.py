"""Loading, the choice of trainable weights, and export."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from tests.models import architectures, cases
from tests.models.naive import AUTO, Naive
from zobench.errors import UsageError
from zobench.models.corrections import corrections
from zobench.models.loading import ModelSettings
from zobench.models.locate import locate


def edited_copy(folder, destination, **config):
    shutil.copytree(folder, destination, dirs_exist_ok=True)
    path = destination / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | config))
    return destination


def test_loading_is_silent_and_leaves_the_global_generator_alone(saved, capfd):
    folder, state = saved("masked"), torch.get_rng_state()
    model = cases.loaded(folder, "encoder", trainable="lora")
    assert torch.equal(torch.get_rng_state(), state)
    assert capfd.readouterr() == ("", "")
    assert not any(module.training for module in model.module.modules())
    assert not any("pooler" in name for name in model.module.state_dict())


@pytest.mark.parametrize("pickled", [False, True])
def test_weights_are_ordinary_memory_in_the_asked_dtype(saved, tmp_path, pickled):
    folder = edited_copy(saved("causal"), tmp_path, dtype="float16")
    file = folder / "model.safetensors"
    if pickled:
        torch.save(load_file(file), folder / "pytorch_model.bin")
        file.unlink()
        file = folder / "pytorch_model.bin"
    content = file.read_bytes()
    model = cases.loaded(folder, "causal")
    cases.disturb(model)
    assert file.read_bytes() == content
    assert all(p.is_contiguous() and p.dtype == torch.float32 for p in model.trainable().values())
    assert all(p.data_ptr() % 64 == 0 for p in model.trainable().values())
    if sys.platform == "linux":
        assert str(file) not in Path("/proc/self/maps").read_text()


def test_untying_adds_one_copy_of_the_embeddings(saved):
    tied, untied = (cases.loaded(saved("masked"), "masked", untie=u) for u in (False, True))
    assert set(untied.trainable()) - set(tied.trainable()) == {"lm_head.decoder.weight"}
    head, embeddings = untied.module.lm_head.decoder, untied.module.get_input_embeddings()
    assert torch.equal(head.weight, embeddings.weight)
    assert head.weight.data_ptr() != embeddings.weight.data_ptr()


@pytest.mark.parametrize(
    ("task", "family", "settings"),
    [
        (cases.masked, "roberta", {}),
        (cases.masked, "bert", {}),
        (cases.masked, "roberta", {"untie": False}),
        (cases.masked, "roberta", {"trainable": "lora"}),
        (cases.masked, "roberta", {"trainable": "lora", "lora_targets": ("decoder", "key")}),
        (cases.described, "bert", {"trainable": "lora"}),
        (cases.one_token, "opt", {}),
        (cases.token_loss, "opt", {"trainable": "lora"}),
        (cases.one_token, "gpt2", {"trainable": "lora"}),
    ],
)
def test_an_export_loads_in_plain_transformers_with_the_same_scores(
    saved, tmp_path, task, family, settings
):
    scoring, examples = task()
    model = cases.loaded(saved(scoring.kind, family), scoring.kind, **settings)
    scorer = model.scorer(scoring)
    pristine = scorer.evaluate(scorer.encode(examples), 8)
    cases.disturb(model)
    assert scorer.evaluate(scorer.encode(examples), 8).loss != pristine.loss
    before = {name: value.clone() for name, value in model.module.state_dict().items()}
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(model.module.state_dict(), before, rtol=0, atol=0)
    cases.assert_agrees(model, Naive(tmp_path, scoring, cases.OPENINGS.get(family, [0])), examples)

    auto = getattr(transformers, AUTO[scoring.kind])
    _, report = auto.from_pretrained(tmp_path, output_loading_info=True)
    assert not report["unexpected_keys"]
    assert all("pooler" in name for name in report["missing_keys"])
    if "trainable" not in settings:
        again = cases.loaded(tmp_path, scoring.kind, **settings).trainable()
        torch.testing.assert_close(again, model.trainable(), rtol=0, atol=0)


def test_lora_depends_on_the_seed_alone(saved):
    def adapters(seed):
        torch.rand(1)
        return cases.loaded(
            saved("causal"), "causal", seed, trainable="lora", lora_rank=2
        ).trainable()

    first, again, other = adapters(1), adapters(1), adapters(2)
    assert all(".lora_" in name for name in first)
    assert sum(parameter.numel() for parameter in first.values()) == 2 * 2 * 2 * (2 * 32)
    assert all(torch.equal(first[name], again[name]) for name in first)
    assert not any(torch.equal(first[name], other[name]) for name in first if "lora_A" in name)


def test_patterns_choose_and_freeze_by_name(saved):
    everything = list(cases.loaded(saved("encoder"), "encoder").trainable())
    model = cases.loaded(
        saved("encoder"),
        "encoder",
        trainable="pattern",
        train_patterns=("*.bias",),
        freeze_patterns=("*LayerNorm*",),
    )
    expected = [name for name in everything if name.endswith(".bias") and "Norm" not in name]
    assert list(model.trainable()) == expected
    tied = cases.loaded(saved("causal"), "causal", freeze_patterns=("lm_head.*",))
    assert not tied.module.get_input_embeddings().weight.requires_grad


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"freeze_patterns": ("bias",)}, r"matches no parameter.*model\.decoder\."),
        ({"freeze_patterns": ("*",)}, "nothing to train"),
        ({"trainable": "pattern"}, "needs train_patterns"),
        ({"train_patterns": ("*",)}, "no effect"),
        ({"trainable": "lora", "lora_targets": ("q_proj", "vproj")}, r"'vproj'.*v_proj"),
        ({"trainable": "lora", "lora_targets": ("lm_head",)}, "shares its weights"),
        ({"trainable": "lora", "lora_targets": ("final_layer_norm",)}, "peft cannot"),
        ({"trainable": "lora", "lora_rank": 0}, "must be positive"),
        ({"dtype": "flaot32"}, "Did you mean 'float32'"),
        ({"device": "gpu"}, "Unknown device"),
        ({"device": "cuda:99"}, "no device cuda:99"),
    ],
)
def test_bad_settings_are_refused(saved, settings, message):
    with pytest.raises(UsageError, match=message):
        cases.loaded(saved("causal"), "causal", **settings)


@pytest.mark.parametrize(
    ("trainable", "function"),
    [
        ("lora", "peft.inject_adapter_in_model"),
        ("prefix", "zobench.models.adapters.prefix._record"),
    ],
)
def test_a_lack_of_memory_is_not_blamed_on_the_model(saved, monkeypatch, trainable, function):
    monkeypatch.setattr(function, lambda *_, **__: torch.empty(1 << 60, dtype=torch.uint8))
    with pytest.raises(RuntimeError, match="allocate memory"):
        cases.loaded(saved("causal"), "causal", trainable=trainable)


def test_missing_peft_names_the_extra(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "peft", None)
    with pytest.raises(UsageError, match=r'pip install "\.\[lora\]"'):
        cases.loaded(saved("causal"), "causal", trainable="lora")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"tie_word_embeddings": False}, r"lm_head\.decoder\.weight.*at random"),
        ({"intermediate_size": 48}, r"intermediate\.dense.*at random"),
        ({"quantization_config": {"quant_method": "gptq"}}, "quantised"),
        ({"model_type": "unheard-of"}, "cannot load"),
    ],
)
def test_a_config_that_does_not_fit_the_weights_is_refused(saved, tmp_path, config, message):
    with pytest.raises(UsageError, match=message):
        cases.loaded(edited_copy(saved("masked"), tmp_path, **config), "masked")


def test_a_checkpoint_without_its_head_is_refused(saved, tmp_path):
    file = edited_copy(saved("masked"), tmp_path) / "model.safetensors"
    save_file({k: v.clone() for k, v in load_file(file).items() if "lm_head" not in k}, file)
    with pytest.raises(UsageError, match=r"lm_head.*--suite laptop"):
        cases.loaded(tmp_path, "masked")


def test_a_models_own_code_is_not_run(saved, tmp_path):
    own = {"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"}
    folder = edited_copy(saved("causal"), tmp_path, model_type="own", auto_map=own)
    (folder / "own.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    with pytest.raises(UsageError, match="trust_remote_code = true"):
        cases.loaded(folder, "causal")
    assert not (folder / "ran").exists()
    assert not ModelSettings("causal").trust_remote_code


def test_a_task_of_another_kind_is_refused(saved):
    with pytest.raises(UsageError, match="Task mood is written for masked models"):
        cases.loaded(saved("causal"), "causal").scorer(cases.masked()[0])


def test_a_vision_tower_is_not_trained(saved, tmp_path):
    folder, (scoring, examples) = architectures.save("gemma3", tmp_path), cases.token_loss()
    before = cases.loaded(folder, "causal", train_other_media=True)
    scorer = before.scorer(scoring)
    scorer.backward(scorer.collate(scorer.encode(examples)))
    reached = [name for name, value in before.trainable().items() if value.grad is not None]
    assert list(cases.loaded(folder, "causal").trainable()) == reached != list(before.trainable())
    adapters = cases.loaded(folder, "causal", trainable="lora", lora_targets=("q_proj",))
    assert all("language_model" in name for name in adapters.trainable())
    for model, is_corrected in ((folder, True), (saved("causal"), False)):
        source = locate(str(model), "causal")
        assert bool(corrections(source, ModelSettings("causal"), scoring)) == is_corrected


@pytest.mark.parametrize("targets", [("gate_proj", "up_proj", "down_proj"), ("down_proj", "gate")])
def test_lora_reaches_stacked_experts_and_is_merged(tmp_path, targets):
    folder, (scoring, examples) = architectures.save("qwen2_moe", tmp_path / "a"), cases.one_token()
    model = cases.loaded(folder, "causal", trainable="lora", lora_targets=targets)
    assert any(".experts." in name for name in model.trainable())
    cases.disturb(model)
    model.save_pretrained(tmp_path / "b")
    cases.assert_agrees(model, Naive(tmp_path / "b", scoring, [0]), examples[:2])


def test_float16_on_a_bfloat16_checkpoint_is_warned_of(saved, tmp_path, recwarn):
    folder = edited_copy(saved("causal"), tmp_path, dtype="bfloat16")
    for dtype in ("bfloat16", "float32"):
        cases.loaded(folder, "causal", dtype=dtype)
    cases.loaded(saved("causal"), "causal", dtype="float16")
    assert not [each for each in recwarn if each.category is RuntimeWarning]
    with pytest.warns(RuntimeWarning, match="saved in bfloat16 and is run in float16"):
        cases.loaded(folder, "causal", dtype="float16")

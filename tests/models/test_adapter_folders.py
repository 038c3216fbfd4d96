"""Every file that defines a model changes its identity, or is refused by name."""

import json
import shutil

import peft
import pytest
import torch
import transformers

from tests.models import tiny
from zobench import UsageError
from zobench.models.files.reading import unread
from zobench.models.loading import ModelSettings, load
from zobench.models.locate import locate

IDS = torch.arange(5, 12)[None]


@pytest.fixture
def base(tmp_path):
    return tiny.save_causal(tmp_path / "base", "llama")


def adapted(base, folder, config=None):
    config = config or peft.LoraConfig(init_lora_weights=False)
    model = peft.get_peft_model(transformers.AutoModelForCausalLM.from_pretrained(base), config)
    model.save_pretrained(folder)
    return model.eval()


@pytest.mark.parametrize("place", ["base", "tuned"])
def test_an_adapter_is_merged_and_hashed(place, base, tmp_path):
    plain, prints = load(locate(str(base), "causal"), ModelSettings("causal"), 0), set()
    prints.add(locate(str(base), "causal").fingerprint)
    for _ in range(2):
        for path in base.glob("adapter_*"):
            path.unlink()
        expected = adapted(base, tmp_path / place)(IDS).logits
        source = locate(str(tmp_path / place), "causal")
        model = load(source, ModelSettings("causal"), 0)
        assert torch.allclose(model.module(IDS).logits, expected, atol=1e-4)
        assert model.trainable().keys() == plain.trainable().keys()
        prints.add(source.fingerprint)
    assert len(prints) == 3


def test_an_adapter_that_cannot_serve_is_named(base, tmp_path):
    adapted(
        base,
        tmp_path / "soft",
        peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2),
    )
    with pytest.raises(UsageError, match="adapter of soft cannot be merged"):
        load(locate(str(tmp_path / "soft"), "causal"), ModelSettings("causal"), 0)
    shutil.rmtree(base)
    with pytest.raises(UsageError, match=r"soft is an adapter for .*base_model_name_or_path"):
        locate(str(tmp_path / "soft"), "causal")


def test_weights_that_the_config_names_are_the_ones_hashed(base):
    config = json.loads((base / "config.json").read_text())
    (base / "config.json").write_text(
        json.dumps(config | {"transformers_weights": "b.safetensors"})
    )
    shutil.copy(base / "model.safetensors", base / "b.safetensors")
    before = locate(str(base), "causal").fingerprint
    with (base / "b.safetensors").open("r+b") as file:
        file.seek(-1, 2)
        file.write(b"\x01")
    assert locate(str(base), "causal").fingerprint != before


@pytest.mark.parametrize("is_mean", [True, False])
def test_pooling_that_is_not_followed_is_named(is_mean, tmp_path):
    folder = tiny.save_encoder(tmp_path)
    (folder / "1_Pooling").mkdir()
    (folder / "1_Pooling/config.json").write_text(json.dumps({"pooling_mode_mean_tokens": is_mean}))
    warning = unread(locate(str(folder), "encoder"), ModelSettings("encoder"))
    assert ("1_Pooling" in (warning or "")) != is_mean

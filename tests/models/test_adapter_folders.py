"""Every file that defines a model changes its identity, or is refused by name."""

import json
import shutil
import warnings

import numpy as np
import peft
import pytest
import torch
import transformers

from tests.models import cases, tiny
from zobench import UsageError
from zobench.models.loading import ModelSettings, load
from zobench.models.locate import locate
from zobench.models.scoring.similarity import embeddings_of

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


@pytest.mark.parametrize(
    ("mode", "token"), [("cls_token", 0), ("lasttoken", -1), ("max_tokens", None)]
)
def test_a_sentence_encoder_pools_as_it_says_or_is_refused(tmp_path, mode, token):
    folder = tiny.save_encoder(tmp_path)
    (folder / "1_Pooling").mkdir()
    (folder / "1_Pooling/config.json").write_text(json.dumps({f"pooling_mode_{mode}": True}))
    if token is None:
        with pytest.raises(UsageError, match="by max"):
            cases.loaded(folder, "encoder")
        return
    model, sequences = cases.loaded(folder, "encoder"), [np.array([5, 6, 7]), np.array([8, 9])]
    with torch.no_grad():
        states = [model.module(torch.tensor(each)[None])[0][0, token] for each in sequences]
        found = embeddings_of(model.forward, sequences)()
    torch.testing.assert_close(found, torch.nn.functional.normalize(torch.stack(states)))


@pytest.mark.parametrize("added", [0, 2])
def test_an_adapter_on_tied_or_added_embeddings_is_what_peft_loads(tmp_path, added):
    peft = pytest.importorskip("peft")
    base = tiny.save_causal(tmp_path / "base", "llama", tie_word_embeddings=True)
    model = transformers.AutoModelForCausalLM.from_pretrained(base)
    tokenizer = transformers.AutoTokenizer.from_pretrained(base)
    tokenizer.add_tokens([f"<new{n}>" for n in range(added)])
    model.resize_token_embeddings(max(len(tokenizer), model.config.vocab_size), mean_resizing=False)
    keys = (
        {"modules_to_save": ["embed_tokens", "lm_head"]}
        if added
        else {"target_modules": ["lm_head"]}
    )
    config = peft.LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False, **keys)
    with warnings.catch_warnings(action="ignore"):
        peft.get_peft_model(model, config).save_pretrained(tmp_path / "adapter")
        tokenizer.save_pretrained(tmp_path / "adapter")
        theirs = peft.AutoPeftModelForCausalLM.from_pretrained(tmp_path / "adapter")
    ids = torch.tensor([[5, len(tokenizer) - 1, 7]])
    ours = cases.loaded(tmp_path / "adapter", "causal").module
    torch.testing.assert_close(ours(ids).logits, theirs(ids).logits, atol=1e-4, rtol=1e-4)

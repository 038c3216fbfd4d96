"""Tiny random models of many architectures against the stock model, one example at a time.

    python -m tests.models.architectures [NAME ...]

prints a row for each and exits with 1 if any disagrees. pytest runs only a handful of them.
"""

import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import torch

from tests.models import cases, tiny
from tests.models.naive import Naive
from zobench.errors import UsageError
from zobench.models.internals import quiet_transformers

TASKS = {
    "masked": [cases.masked],
    "encoder": [cases.described],
    "causal": [cases.one_token, cases.token_loss, cases.answers],
}
_HEADS = {"head_dim": 8}
_EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 16}
_WINDOW = {"sliding_window": 24}
_FOREIGN = dict.fromkeys(("intermediate_size", "num_key_value_heads"), ...)
_TOWER = {
    **{"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1},
    **{"num_attention_heads": 2, "image_size": 8, "patch_size": 4},
}
_LONG_ROPE = {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [4.0] * 4}
_MASKED = {
    "roberta": {},
    "xlm-roberta": {},
    "bert": {},
    "electra": {"embedding_size": 16},
    "distilbert": {"hidden_dim": 64},
    "albert": {"embedding_size": 16},
    "modernbert": {"local_attention": 40},
    "deberta": {},
    "deberta-v2": {"legacy": False, "relative_attention": True, "pos_att_type": ["p2c", "c2p"]},
    "convbert": {"embedding_size": 32},
    "mpnet": {},
    "roformer": {},
    "longformer": {"attention_window": 8},
    "fnet": {},
}
_CAUSAL = {
    "opt": {},
    "gpt2": {},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]], "window_size": 24},
    "gpt_neox": {},
    "gptj": {"rotary_dim": 4},
    "gpt_bigcode": _FOREIGN,
    "bloom": {},
    "falcon": {},
    "mpt": {},
    "xglm": {"ffn_dim": 64, "init_std": 0.2},
    "llama": {},
    "mistral": _WINDOW,
    "qwen2": {},
    "qwen3": _HEADS,
    "gemma": _HEADS,
    "gemma2": {**_HEADS, **_WINDOW, "attn_logit_softcapping": 2.0},
    "gemma3_text": {**_HEADS, **_WINDOW},
    "gemma3": {
        **{**_HEADS, **_WINDOW, "vision_config": _TOWER, "mm_tokens_per_image": 4},
        "text_config": ("mm_tokens_per_image",),
    },
    "phi": {},
    "phi3": {"rope_parameters": _LONG_ROPE, "original_max_position_embeddings": 32},
    "olmo2": {},
    "granite": {"logits_scaling": 2.0},
    "cohere": {},
    "stablelm": {},
    "starcoder2": {},
    "smollm3": {},
    "mixtral": {"num_local_experts": 4},
    "qwen2_moe": {**_EXPERTS, "num_experts": 4, "shared_expert_intermediate_size": 16},
    "qwen3_moe": {**_EXPERTS, **_HEADS, "num_experts": 4},
    "olmoe": {"num_experts": 4, "num_experts_per_tok": 2},
    "gpt_oss": {**_HEADS, **_WINDOW, "num_local_experts": 4, "num_experts_per_tok": 2},
    "lfm2": {"layer_types": ["conv", "full_attention"]},
    "mamba": {"state_size": 4},
    "rwkv": {"num_hidden_layers": 3, "rescale_every": 1, "max_position_embeddings": ...},
}
ARCHITECTURES = {
    **{family: ("masked", config) for family, config in _MASKED.items()},
    **{family: ("causal", config) for family, config in _CAUSAL.items()},
}


def save(family, folder):
    kind, config = ARCHITECTURES[family]
    return getattr(tiny, f"save_{kind}")(folder, family=family, **config)


def check(family, scratch):
    """Loss, scores, generation and export. Returns the shortcuts that were dropped."""
    kind, folder = ARCHITECTURES[family][0], save(family, scratch / "model")
    model, dropped = cases.loaded(folder, kind), {}
    opening = cases.OPENINGS.get(family, [0])
    naive = Naive(folder, TASKS[kind][0]()[0], opening)
    for task in TASKS[kind]:
        naive.scoring, examples = task()
        dropped |= cases.assert_agrees(model, naive, examples[:4]).forward.dropped
    cases.disturb(model)
    model.save_pretrained(scratch / "export")
    cases.assert_agrees(model, Naive(scratch / "export", naive.scoring, opening), examples[:2])
    return list(dropped)


def check_prefix(family, scratch):
    """Every route gives one loss, and so does the export. Returns False if it is refused."""
    kind = ARCHITECTURES[family][0]
    try:
        model = cases.loaded(scratch / "model", kind, trainable="prefix")
    except UsageError:
        return False
    cases.disturb(model)
    model.save_pretrained(scratch / "prefixed")
    scoring, examples = TASKS[kind][-1]()
    naive = Naive(scratch / "model", scoring, cases.OPENINGS.get(family, [0]))
    naive.model = cases.loaded(scratch / "prefixed", kind).module
    cases.assert_agrees(model, naive, examples[:3])
    return True


def main(families):
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    failed = []
    print("| Architecture | Dropped | Prefix |\n| --- | --- | --- |")
    for family in families:
        with tempfile.TemporaryDirectory() as scratch, quiet_transformers():
            try:
                dropped = ", ".join(check(family, Path(scratch))) or "none"
                prefix = "yes" if check_prefix(family, Path(scratch)) else "refused"
                print(f"| {family} | {dropped} | {prefix} |", flush=True)
            except Exception:
                failed.append(family)
                print(f"| {family} | FAILED | |\n{traceback.format_exc(-3)}", flush=True)
    print(f"{len(families) - len(failed)} of {len(families)} agree with the stock model")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(ARCHITECTURES)))

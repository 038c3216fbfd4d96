"""What the files of format 2 were made from. It uses only what 7e48426 has."""

from tests.compatibility.stored import FIXTURES

STORED = FIXTURES / "format-2-pocket"
SUITE = FIXTURES / "format-1-pocket" / "suite.toml"

_FEW_WEIGHTS = {"trainable": "pattern", "train_patterns": ["*.bias", "*0.attention.self.query*"]}
FINISHED = {
    "conmezo": {"methods": "conmezo"},
    "mezo-svrg": {"methods": "mezo-svrg", "budget": "forwards", "limit": 30},
    "hizoo-lora": {"methods": "hizoo", "trainable": "lora", "lr": 3e-3},
    "fzoo-float16": {"methods": "fzoo", "dtype": "float16", "rounding": "released"},
    "zo-adamm-exact-bfloat16": {"methods": "zo-adamm", "dtype": "bfloat16", "rounding": "exact"},
    "adamw-saved": {"methods": "adamw", "save": True, **_FEW_WEIGHTS},
}
# Each was stopped after its fourth step, and also run to its end.
INTERRUPTED = {
    "conmezo": {"methods": "conmezo", **_FEW_WEIGHTS},
    "mezo-prefix": {"methods": "mezo", "trainable": "prefix", "lr": 1e-2},
    "adamw-bfloat16": {"methods": "adamw", "dtype": "bfloat16", **_FEW_WEIGHTS},
}
STUDY = {"methods": "mezo,conmezo", "budget": "steps", "trials": 2, "tuning_rounds": 0}
STUDY |= {"confirmations": 1, "metric": "loss", "margin": 5.0, "within": "10m"}

# Every key that reached a run's id in 7e48426, and some that must not.
IDENTITIES = {
    "all methods": {"methods": "all,adamw,sgd"},
    "forwards": {"budget": "forwards", "limit": 2},
    "wallclock": {"budget": "wallclock", "limit": 1e-9},
    "seed": {"seeds": 7, "tasks": "toy-sentiment", "name": "other"},
    "evaluation": {"evaluations": 3, "evaluate_at": [1], "select_by": "dev_score"},
    "batches": {"batch_size": 4, "micro_batch_size": 2, "anchor_size": "all"},
    "sample": {"sampling": "per_class", "train_size": 2, "dev_size": 2, "test_size": 4},
    "half": {"methods": "mezo,fzoo,adamw", "dtype": "float16", "rounding": "released"},
    "exact": {"rounding": "exact", "objective": "metric", "untie": False},
    "tf32": {"matmul": "tf32", "diagnostics": True},
    "pattern": {**_FEW_WEIGHTS, "freeze_patterns": ["*LayerNorm*"]},
    "lora": {"methods": "subzero", "trainable": "lora", "lora_rank": 1, "lora_targets": ["query"]},
    "prefix": {"trainable": "prefix", "prefix_length": 2},
    "rates": {"lr": 1e-3, "eps": 1e-2, "weight_decay": 0.1, "tuned": ["mezo"]},
    "no part of it": {
        **{"eval_batch_size": 3, "save": True, "checkpoint_seconds": 1, "steps": 9, "note": "n"},
        **{"lora_rank": 3, "prefix_length": 3, "bos_token_id": 1, "rounding": "released"},
    },
    "quadratic": {"suite": "quadratic", "tasks": "released,stated", "lr": 1e-3},
}


def ids_under(keys, out):
    """The caller makes the hardware's name "pinned"."""
    import zobench

    keys = {"suite": SUITE, "methods": "mezo", "seeds": 0, "limit": 0} | keys
    return sorted(info.run_id for info in zobench.run(out=out, executor="inline", **keys).runs)

"""What the files of format 3 were made from. It uses only what 2da15a9 has."""

import hashlib
from pathlib import Path

import torch
from safetensors.torch import load_file

import zobench
from tests.compatibility.stored import FIXTURES, small_problem
from tests.compatibility.stored_2 import SUITE

STORED = FIXTURES / "format-3-pocket"
OWN = STORED / "own"
"""A user's files: methods, and a task with its rows."""

HEAVY, MEDIAN, SIGNS = (f"{OWN / 'plugins.py'}:{name}" for name in ("Heavy", "Median", "Signs"))
ROUNDINGS = ("fused", "released", "exact")
_FEW_WEIGHTS = {"trainable": "pattern", "train_patterns": ["*.bias", "*0.attention.self.query*"]}
_SMALL_ES = {"methods": "es", "set": {"es.population": 4}}

FINISHED = {
    **{name: {"methods": name} for name in ("conmezo", "fzoo", "loren", "r-adazo", "mezo-block")},
    "es": _SMALL_ES,
    "agzo": {"methods": "agzo", **_FEW_WEIGHTS},
    **{
        f"{method}-{dtype}-{rounding}": {"methods": method, "dtype": dtype, "rounding": rounding}
        for method, dtype in (("mezo", "float16"), ("conmezo", "bfloat16"))
        for rounding in ROUNDINGS
    },
    "fzoo-float16-fused": {"methods": "fzoo", "dtype": "float16", "rounding": "fused"},
    "es-bfloat16-fused": {**_SMALL_ES, "dtype": "bfloat16", "rounding": "fused"},
    "lora": {"methods": "mezo", "trainable": "lora", "lr": 3e-3},
    "decay": {"methods": "mezo-svrg", "decay_steps": 8, "weight_decay": 0.1},
    "variant": {"methods": "conmezo@theta=1.2"},
    "classifier": {"suite": OWN / "classifier.toml"},
    "plugin": {"methods": HEAVY},
    "plugin-with-a-module": {"methods": f"{OWN / 'clipped.py'}:Clipped"},
    "loss-for-each-example": {"methods": MEDIAN},
    "torch-optimizer": {"methods": SIGNS},
}
# Each was stopped after its fourth step, and also run to its end.
INTERRUPTED = {
    "conmezo-decay": {"methods": "conmezo", "decay_steps": 8, **_FEW_WEIGHTS},
    "es": _SMALL_ES | _FEW_WEIGHTS,
    "fzoo": {"methods": "fzoo", **_FEW_WEIGHTS},
    "agzo": {"methods": "agzo", **_FEW_WEIGHTS},
    "float16-fused": {"dtype": "float16", "rounding": "fused", "eps": 3e-2, **_FEW_WEIGHTS},
    "plugin": {"methods": HEAVY, **_FEW_WEIGHTS},
    "torch-optimizer": {"methods": SIGNS, **_FEW_WEIGHTS},
    "own-task": {"suite": OWN / "suite.toml", **_FEW_WEIGHTS},
}
# Each was run for its six steps, and in another folder for nine.
SHORTER = {"r-adazo": {"methods": "r-adazo"}, "plugin": {"methods": HEAVY}}
# Seed 0 has ended. On seed 1, MeZO was stopped after its fourth step and MeZO-SVRG has not begun.
PRICED = {"methods": "mezo,mezo-svrg", "budget": "wallclock", "clock": "priced", **_FEW_WEIGHTS}
STUDY = {"methods": "mezo,conmezo", "trials": 2, "tuning_rounds": 0, "confirmations": 1}
STUDY |= {"metric": "loss", "margin": 5.0, "within": "10m", "executor": "inline"}

# The keys and methods that first reached a run's id in 2da15a9, and some keys that must not.
IDENTITIES = {
    "methods": {"methods": "loren,r-adazo,mezo-block,conmezo@theta=1.5,lozo@rank=1"},
    "decay": {"methods": "mezo,adamw", "decay_steps": 5},
    "half": {"methods": "r-adazo,conmezo", "dtype": "bfloat16", "rounding": "released"},
    "classifier": {"suite": OWN / "classifier.toml"},
    "sweep": {"sweep": {"mezo": {"lr": [1e-3, 1e-2]}}, "seeds": "3-4"},
    "no part of it": {"hang_seconds": 9, "save_predictions": True, "shortest_steps": 2},
}

# Each has taken three steps. A name is followed by its dtype and its arguments.
OPTIMIZERS = {
    **{name: (name, torch.float64, {}) for name in ("conmezo", "mezo-svrg", "fzoo", "es")},
    **{name: (name, torch.float64, {}) for name in ("loren", "r-adazo", "agzo", "mezo-block")},
    **{each: ("conmezo", torch.bfloat16, {"rounding": each, "eps": 0.1}) for each in ROUNDINGS},
}


def run(out, suite=SUITE, **keys):
    """The last step is always the selected one, so an export has the weights at the end."""
    keys = {"methods": "mezo", "evaluations": 1, "evaluate_at": [2, 6]} | keys
    return zobench.run(suite, out=out, executor="inline", **keys).runs


def export(folder, out, run_id, keys, **options):
    """The base model and a plugin are named, as on a machine that has never seen them."""
    plugin = keys["methods"] if ".py:" in keys.get("methods", "") else None
    return zobench.export(folder, out, run=run_id, method=plugin, model="pocket", **options)


def weights_digest(folder):
    """A hash of every bit of an exported model or adapter."""
    (path,) = Path(folder).glob("*.safetensors")
    digest = hashlib.sha256()
    for name, tensor in sorted(load_file(path).items()):
        digest.update(name.encode() + tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]


def named_problem(weights):
    """Parameters in three layers."""
    return [(f"layer.{i}.weight", p) for i, p in enumerate(small_problem(weights)[0])]


def take_steps(optimizer, count=3):
    """The first parameter is also a linear layer's, for the methods that watch its input."""
    params = optimizer.param_groups[0]["params"]
    layer = torch.nn.Linear(5, 6, bias=False, device="meta")
    layer.weight = params[0]
    inputs = torch.eye(5, dtype=params[0].dtype)[:3] * torch.tensor([[1], [2], [4]])

    def loss():
        return sum(each.double().square().sum() for each in (layer(inputs), *params))

    for _ in range(count):
        optimizer.step(loss, anchor=loss)
    return params

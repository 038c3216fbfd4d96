"""What the benchmarks run. Imports are late, so that listing the benchmarks needs no torch.

One step of the harness has no public name. If its modules move, the gate fails until these imports
work for the last release too.
"""

import dataclasses
import functools
import tempfile
import time

import zobench

METHODS = [name for name in zobench.catalog()["Methods"] if name not in ("adamw", "sgd")]
FAMILIES = ["masked", "causal"]
PER_EXAMPLE = ("wizo", "eggroll", "grzo")
"""They need linear layers, so only the benchmarks with a model have them."""
_scratch = tempfile.TemporaryDirectory()


class Timing:
    # Processor time, which other load on a CI machine disturbs less than it does the clock.
    timer = time.process_time
    rounds, number, repeat, warmup_time = 1, 1, 6, 0


@functools.cache
def optimizer(method):
    import torch

    shapes = [(1024, 512), (512, 1024), (1024,), (512,)]
    params = [
        torch.nn.Parameter(torch.linspace(-1, 1, s[0] * s[-1] if s[1:] else s[0]).view(s))
        for s in shapes
    ]
    built = zobench.create(method, params)
    two_steps(lambda: built.step(lambda: 1.0))
    return built


def two_steps(step):
    """Two, because MeZO-SVRG's steps alternate between two kinds."""
    step()
    step()


def save_opt(folder):
    """A random OPT as small as the pocket RoBERTa, with its tokenizer."""
    import torch
    import transformers

    from zobench.models.locate import POCKET

    tokenizer = transformers.AutoTokenizer.from_pretrained(POCKET)
    shape = {"hidden_size": 48, "ffn_dim": 96, "num_hidden_layers": 2, "num_attention_heads": 4}
    config = transformers.OPTConfig(vocab_size=len(tokenizer), max_position_embeddings=64, **shape)
    torch.manual_seed(0)
    transformers.OPTForCausalLM(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@functools.cache
def setups():
    """Both families on the same generated rows."""
    from zobench.harness.inputs import gather
    from zobench.models.locate import locate
    from zobench.suites.reading import load_suite
    from zobench.tasks.example import Piece

    sizes = {"train_size": 64, "dev_size": 64, "test_size": 64, "batch_size": 8, "anchor_size": 16}
    (masked,) = gather(load_suite("quick", {"tasks": "toy-sentiment", **sizes}).suite, [0]).setups
    prompts = {
        split: tuple(
            dataclasses.replace(example, pieces=(Piece(example.prompt.rstrip(" .")),))
            for example in getattr(masked.data, split)
        )
        for split in ("train", "dev", "test")
    }
    scoring = dataclasses.replace(masked.data.scoring, kind="causal")
    causal = dataclasses.replace(
        masked,
        suite=masked.suite.model_copy(update={"kind": "causal"}),
        model=locate(save_opt(_scratch.name), "causal"),
        data=dataclasses.replace(masked.data, scoring=scoring, **prompts),
    )
    return {"masked": masked, "causal": causal}


@functools.cache
def problem(family):
    from zobench.training.problem import build_problem

    return build_problem(setups()[family], "cpu")


@functools.cache
def trainer(family, method):
    from zobench import registry
    from zobench.training.trainer import Trainer

    return Trainer(setups()[family], problem(family), registry.find(method), {"lr": 1e-6}, "cpu")

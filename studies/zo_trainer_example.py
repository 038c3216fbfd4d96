"""python -m studies.zo_trainer_example [DATA_DIR]: the manual's `ZOTrainer` example on SmolLM2.

It trains on TREC's questions as plain text, and prints the held-out loss before and after, for the
model as transformers loads it and in float32.
"""

import contextlib
import itertools
import re
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers

import zobench
from zobench.tasks.source import load_source
from zobench.tasks.spec import resolve_task

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
_PAGE = Path(__file__).parents[1] / "docs/guides/your-own-loop.md"
_TOKENS = 10  # rows of one length need no padding


def main(data_dir: Path | None) -> None:
    splits = load_source(resolve_task("masked", "trec", {}, Path()), data_dir).splits
    assert splits is not None
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    train, held_out = (
        torch.tensor([ids[:_TOKENS] for ids in tokenizer(texts).input_ids if len(ids) >= _TOKENS])
        for texts in (splits.train.columns["text"], splits.held_out.columns["text"])
    )
    example = re.findall(r"```python\n(.*?)```", _PAGE.read_text(encoding="utf-8"), re.S)[1]

    def load(dtype: str = "auto") -> tuple[Any, Any]:
        rows = [{"input_ids": ids, "labels": ids} for ids in train]
        return transformers.AutoModelForCausalLM.from_pretrained(MODEL, dtype=dtype), rows

    @torch.no_grad()
    def loss(model: Any) -> float:
        return float(model.float().eval()(input_ids=held_out, labels=held_out).loss)

    before = loss(load()[0])
    for seed, dtype in itertools.product(range(3), ("auto", "float32")):
        torch.manual_seed(seed)
        names = {"load_model_and_dataset": partial(load, dtype), "zobench": zobench}
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            exec(example.replace("seed=0", f"seed={seed}"), names)
        trainer: Any = names["trainer"]
        after, noise = loss(trainer.model), trainer.estimator.slope_noise
        print(f"seed {seed}, {dtype}: {before:.4f} to {after:.4f}, {noise:.2%} noise", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() if sys.argv[1:] else None)

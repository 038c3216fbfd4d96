"""The paper's suites from end to end, with small random models, on generated text."""

import pytest
import torch
import transformers

from baselines.stock_forward import causal_loss, masked_loss
from tests.generated_rows import write_generated_rows
from tests.models.tiny import save_causal, save_masked
from zobench.harness.inputs import gather
from zobench.suites.reading import load_suite

CAUSAL = "sst2,rte,boolq,wic,multirc,record,squad,drop,copa,cb,wsc"


@pytest.mark.parametrize("suite", ["roberta", "opt"])
def test_every_task_trains_and_has_the_stock_models_loss(suite, run, tmp_path):
    check_every_task(suite, run, tmp_path / "model", write_generated_rows(tmp_path / "data"))


def check_every_task(suite, run, folder, data_dir, tokenizer_dir=None):
    keys = {"model": str(folder), "data_dir": str(data_dir), "dtype": "float32", "lr": 1e-4}
    keys |= {"train_size": 2, "dev_size": 2, "test_size": 1, "batch_size": 2}
    if suite == "roberta":
        save_masked(folder, tokenizer_dir)
        model, stock_loss = transformers.AutoModelForMaskedLM.from_pretrained(folder), masked_loss
    else:
        save_causal(folder, "opt", tokenizer_dir)
        model, stock_loss = transformers.AutoModelForCausalLM.from_pretrained(folder), causal_loss
        keys["tasks"] = CAUSAL
    frame = run(suite, limit=1, **keys).set_index(["task", "step"])
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    setups = gather(load_suite(suite, keys).suite, [0]).setups
    assert len(setups) == {"roberta": 6, "opt": 11}[suite] and set(frame.status) == {"done"}
    for setup in setups:
        with torch.no_grad():
            expected = float(stock_loss(model, tokenizer, setup.data.dev, setup.data.scoring)())
        assert frame.dev_loss[setup.task, 0] == pytest.approx(expected, rel=1e-5)
        assert frame.dev_loss[setup.task, 1] != frame.dev_loss[setup.task, 0]

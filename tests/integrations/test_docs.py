"""The examples of docs/guides/your-own-loop.md, as they are printed."""

import re
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from tests.integrations.tiny import load_model_and_dataset

PAGE = Path(__file__).parents[2] / "docs/guides/your-own-loop.md"
PLAIN, TRANSFORMERS, LIGHTNING, RANKS = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S)


@pytest.fixture
def names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {"load_model_and_dataset": load_model_and_dataset, "__name__": __name__}
    exec(PLAIN, names)
    return names


@torch.no_grad()
def error(model, names):
    return float((model(names["x"]) - names["y"]).square().mean() / names["y"].square().mean())


def test_the_plain_loop_learns(names):
    assert error(names["model"], names) < 0.3


def test_the_trainer_moves_the_adapters(names):
    exec(TRANSFORMERS, names)
    model = names["trainer"].model
    assert all(p.any() for name, p in model.named_parameters() if "lora_B" in name)
    assert names["trainer"].estimator.steps == 40


def test_lightning_learns(names):
    pytest.importorskip("lightning")
    exec(LIGHTNING, names)
    assert error(names["module"].model, names) < 0.3


def test_a_rank_learns(names, monkeypatch):
    exec(RANKS, names)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if Path("/sys/class/net/lo").exists() else "lo0")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        names["train"](model := torch.nn.Linear(8, 1), [(names["x"], names["y"])] * 100)
    finally:
        dist.destroy_process_group()
    assert error(model, names) < 0.3

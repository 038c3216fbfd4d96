"""A step whose passes are CUDA graphs, against the same step with eager passes."""

import pytest
import torch

from tests.models import architectures, tiny
from zobench import ZOEstimator, registry
from zobench.harness.inputs import gather
from zobench.kernels import torch_internals
from zobench.models.loading import ModelSettings, load
from zobench.models.locate import locate
from zobench.suites.reading import load_suite
from zobench.training.optimizers import resolve_hyperparameters
from zobench.training.problem import build_problem
from zobench.training.trainer import Trainer

DEVICE = "cuda"
pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
SMALL = {"train_size": 44, "dev_size": 8, "test_size": 8, "batch_size": 8, "anchor_size": 16}


def pocket(**keys):
    return gather(load_suite("quick", SMALL | {"tasks": "toy-topic"} | keys).suite, [0]).setups[0]


def answers(home, **keys):
    """Generated text of several tokens, for a causal model."""
    rows = (f"{'the a ' * (n % 5)}{n},it is {'so ' * (n % 3)}{n}\n" for n in range(70))
    (home / "rows.csv").write_text("q,a\n" + "".join(rows))
    task = 'data.train = "rows.csv"\ntemplate = "{q}:"\nanswer_column = "a"'
    (home / "s.toml").write_text(f'extends = "opt"\ntasks = ["own"]\n[task.own]\n{task}\n')
    model = tiny.save_causal(home / "model", "llama", vocab_size=400)
    suite = load_suite(home / "s.toml", SMALL | {"model": str(model)} | keys).suite
    return gather(suite, [0]).setups[0]


def trained(setup, name, steps=8, between=lambda trainer: None):
    method, problem = registry.find(name), build_problem(setup, DEVICE)
    settings = resolve_hyperparameters(method, {} if name == "wizo" else {"lr": 1e-6})
    trainer, losses = Trainer(setup, problem, method, settings, DEVICE), []
    for _ in range(steps):
        losses.append(trainer.step())
        between(trainer)
    weights = torch.cat([p.detach().flatten() for p in problem.parameters.values()])
    return losses, weights, problem._stepping.forward.graphs


def assert_as_eager(setup, name, monkeypatch, **options):
    monkeypatch.setattr(ZOEstimator, "most_copied", 0)
    losses, weights, graphs = trained(setup, name, **options)
    assert graphs.replays > graphs.recordings > 0 and None not in graphs._graphs.values()
    monkeypatch.setattr(torch_internals, "is_watched", lambda: True)
    expected_losses, expected, graphs = trained(setup, name, **options)
    assert graphs.replays == 0
    assert losses == expected_losses and torch.equal(weights, expected)


@pytest.mark.parametrize("name", ["mezo", "conmezo", "wizo", "eggroll", "grzo", "fzoo"])
def test_a_replayed_step_has_the_bits_of_an_eager_one(name, monkeypatch):
    assert_as_eager(pocket(), name, monkeypatch)


@pytest.mark.parametrize("name", ["conmezo", "lozo", "mezo-svrg", "loren", "wizo", "grzo"])
def test_so_it_has_with_unwritten_probes_and_generated_text(name, monkeypatch, tmp_path):
    assert_as_eager(answers(tmp_path), name, monkeypatch)


@pytest.mark.parametrize("name", ["mezo", "wizo"])
@pytest.mark.parametrize("keys", [{"micro_batch_size": 3}, {"trainable": "lora"}])
def test_and_with_micro_batches_and_adapters(name, keys, monkeypatch):
    assert_as_eager(pocket(**keys), name, monkeypatch)


def test_a_rebound_parameter_is_followed(monkeypatch):
    def rebind(trainer):
        for parameter in trainer.problem.parameters.values():
            kept.append(parameter.data)
            parameter.data = parameter.data * 0.99

    kept = []
    assert_as_eager(pocket(), "mezo", monkeypatch, between=rebind)


@pytest.mark.parametrize("family", ["bert", "roberta", "opt", "gpt2", "llama", "qwen2", "mixtral"])
@pytest.mark.filterwarnings("ignore:The model runs without")
def test_only_a_model_that_waits_for_the_device_stays_eager(family, tmp_path):
    kind = architectures.ARCHITECTURES[family][0]
    source = locate(str(architectures.save(family, tmp_path / family)), kind)
    forward = load(source, ModelSettings(kind, device=DEVICE), 0).forward
    assert forward.shortcuts.graphs == (family != "mixtral"), forward.dropped
    assert forward.shortcuts.packing and torch.randn(3, device=DEVICE).isfinite().all()

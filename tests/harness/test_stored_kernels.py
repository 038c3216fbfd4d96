"""A run replays, and goes on, with the kernels that it began with."""

import pickle

import pytest
import torch

import zobench
from zobench.estimators.core import binding
from zobench.kernels.cpu.backend import CpuBackend
from zobench.tensor_files import read_tree, write_tree


@pytest.fixture
def used(monkeypatch):
    """The CPU's kernels under the names of the GPU's. Collects the names of those that run."""
    names = set()

    class StandIn(CpuBackend):
        def __init__(self, device, dtype, choice):
            self.name = "triton" if choice == "auto" else f"triton-{choice}"

        def run(self, call):
            names.add(self.name)
            return super().run(call)

    monkeypatch.setattr(binding, "backend_for", StandIn)
    return names


def test_a_run_of_each_format_replays_with_its_own_kernels(run, tmp_path, used):
    assert run(lr=1e-3, methods="conmezo").query("selected").step.item() > 0
    used.clear()
    zobench.export(tmp_path / "out", tmp_path / "new")
    assert used == {"triton"}

    (path,) = (tmp_path / "out" / "replay").iterdir()
    for lacking, kernels in (("format", "triton-unrolled"), ("backend", "triton-precise")):
        write_tree(path, {key: value for key, value in read_tree(path).items() if key != lacking})
        used.clear()
        zobench.export(tmp_path / "out", tmp_path / kernels)
        assert used == {kernels}


def test_a_run_on_the_plain_path_replays_on_it(run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("ZOBENCH_BACKEND", "plain")
        assert run(lr=1e-3, methods="conmezo").query("selected").step.item() > 0
    assert zobench.export(tmp_path / "out", tmp_path / "model").is_dir()


def test_state_of_the_first_release_goes_on_with_the_precise_kernels(used):
    optimizer = zobench.MeZO([torch.ones(3, requires_grad=True)])
    state = optimizer.state_dict()
    optimizer.load_state_dict(state)
    assert optimizer.backend == "triton"
    state["estimator"]["arithmetic"] = state["estimator"].pop("algorithm_version")
    optimizer.load_state_dict(state)
    assert optimizer.backend == "triton-unrolled"
    del state["estimator"]["backend_choice"]
    optimizer.load_state_dict(state)
    optimizer.load_state_dict(optimizer.state_dict())
    pickle.loads(pickle.dumps(optimizer)).step(lambda: 1.0)
    assert used == {"triton-precise"}

"""Checkpoints are safetensors files, and pass through memory a tensor at a time."""

import contextlib
from array import array
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open

import zobench
from zobench import tensor_files
from zobench.errors import DamagedFileError, NewerFormatError
from zobench.training.costs import CostCounter
from zobench.training.device.memory import PeakMemory
from zobench.training.state.checkpoint import Record, load_checkpoint, save_checkpoint

DTYPES = [torch.bool, torch.uint8, torch.bfloat16, torch.float32, torch.int64, torch.float64]
TENSORS = st.builds(
    lambda shape, dtype, transposed: (lambda tensor: tensor.t() if transposed else tensor)(
        torch.rand(shape, generator=torch.Generator().manual_seed(0)).mul(99).to(dtype)
    ),
    st.lists(st.integers(0, 7), max_size=2),
    st.sampled_from(DTYPES),
    st.booleans(),
)


@given(tensors=st.lists(TENSORS, max_size=5))
def test_the_safetensors_library_reads_what_is_written(tmp_path_factory, tensors):
    path = tmp_path_factory.getbasetemp() / "tree"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tensor_files, "_PIECE_BYTES", 48)
        tensor_files.write_tree(path, {"twice": (tensors, tensors), 3: None})
        tree = tensor_files.read_tree(path)
    torch.testing.assert_close(tree, {"twice": (tensors, tensors), 3: None}, rtol=0, atol=0)
    with safe_open(path, "pt") as file:
        theirs = [file.get_tensor(str(index)) for index in range(2 * len(tensors))]
        about = file.metadata()
    torch.testing.assert_close(
        theirs, sorted(tensors * 2, key=lambda t: -t.itemsize), rtol=0, atol=0
    )
    assert tensor_files.checksum(theirs, about["structure"].encode()) == about["checksum"]


def test_no_damage_gives_other_values_or_another_error(tmp_path):
    tensor_files.write_tree(path := tmp_path / "tree", tree := {"a": torch.arange(3.0), "b": 2})
    whole = path.read_bytes()
    for at in range(len(whole)):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :]):
            path.write_bytes(content)
            # A damaged version number can read as a later one.
            with contextlib.suppress(DamagedFileError, NewerFormatError):
                torch.testing.assert_close(tensor_files.read_tree(path), tree, rtol=0, atol=0)


def trainer_of(method, layers=16):
    weights = {str(n): torch.ones(1024, 1024, requires_grad=True) for n in range(layers)}
    return SimpleNamespace(
        problem=SimpleNamespace(parameters=weights),
        optimizer=zobench.create(method, list(weights.values())),
        costs=CostCounter.expecting([2, 0], [0, 2]),
        losses=array("d"),
        micro_batch=SimpleNamespace(size=1),
    )


@pytest.mark.memory
def test_saving_and_resuming_hold_no_second_copy(tmp_path):
    first, state = trainer_of("hizoo"), 64 << 20
    first.optimizer.step(lambda: 1.0)
    meter = PeakMemory("cpu")
    with meter.watching():
        save_checkpoint(tmp_path / "checkpoint", first, Record())
    assert meter.read() < 0.3 * state
    resumed, meter = trainer_of("hizoo"), PeakMemory("cpu")
    with meter.watching():
        load_checkpoint(tmp_path / "checkpoint", resumed)
        resumed.optimizer.step(lambda: 1.0)
    assert state < meter.read() < 1.4 * state

"""Each fault that `doctor` looks for is found, with its fix, and spoils no other check."""

import errno
import fcntl
import shutil
from types import SimpleNamespace

import psutil
import pytest
import torch

import zobench
from tests.support import before_each_step
from tests.training.test_machine import unusable_gpu  # noqa: F401
from zobench.harness.doctor import stand_ins, worker_checks
from zobench.harness.doctor.checkup import doctor
from zobench.kernels.cpu.backend import CpuBackend
from zobench.models.fast import lean
from zobench.models.scoring.causal import CausalScorer


@pytest.fixture
def checkup(tmp_path, monkeypatch):
    monkeypatch.setattr(worker_checks, "_TRIAL_BYTES", 1000)
    keys = {"executor": "inline", "methods": "mezo", "out": tmp_path / "out"}
    return lambda suite="quick", **more: doctor(suite, **keys | more)


def failures(checkup):
    return {each.check: each.detail for each in checkup.failed}


def test_a_broken_method_fails_alone_and_nothing_private_is_shown_or_left(
    checkup, plugin, tmp_path, monkeypatch
):
    monkeypatch.setenv("HF_TOKEN", "hf_secret")
    broken = plugin(before_each_step("raise KeyError('lost')"))
    idle = plugin("def advance(self, closure, anchor): self.loss_at(closure)", "Idle")
    found = checkup(methods=["conmezo", broken, idle])
    assert list(failures(found)) == ["mine", "idle"] and "lost" in failures(found)["mine"]
    passed = {each.check for each in found.checks if each.status == "ok"}
    assert passed >= {"device", "compiler", "kernels", "model", "conmezo", "locks", "disk"}
    assert "torch 2." in str(found) and "FAIL" in str(found) and "hf_secret" not in str(found)
    assert not (tmp_path / "out").exists() and not list(tmp_path.glob(".zobench*"))


def test_a_bad_driver_disk_and_file_system_are_all_named(checkup, unusable_gpu, monkeypatch):  # noqa: F811
    def flock(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    unusable_gpu("550.54.15")
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=5e6))
    found = failures(checkup())
    assert list(found) == ["device", "locks", "disk"]
    assert "cu126" in found["device"] and "flock" in found["locks"] and "5.0 MB" in found["disk"]


def test_wrong_kernels_node_local_locks_and_a_missing_download_are_named(
    checkup, monkeypatch, tmp_path
):
    lustre = SimpleNamespace(mountpoint=str(tmp_path), opts="rw,localflock")
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: [lustre])
    monkeypatch.setattr(worker_checks, "disagreement", lambda *_: "noise off by 1")
    found = checkup(model="nobody/not-cached")
    assert list(failures(found)) == ["kernels", "Hub"]
    assert "ZOBENCH_BACKEND=plain" in failures(found)["kernels"]
    assert "zobench fetch" in failures(found)["Hub"] and "localflock" in str(found)


def test_a_gpu_worker_without_a_compiler_is_named(monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(worker_checks.machine, "resolve_device", str)
    found = worker_checks.Check("compiler", lambda: worker_checks._compiler("cuda")).attempt()
    assert found.status == "failed" and "gcc" in found.detail


def test_missing_files_fail_also_when_the_hub_answers(tmp_path, monkeypatch):
    monkeypatch.setattr("zobench.hub.why_unreachable", lambda: None)
    keys = {"methods": "mezo", "executor": "inline", "out": tmp_path, "device": "cpu"}
    for missing in ({"data_dir": tmp_path / "nowhere"}, {"model": "./nowhere"}):
        (failure,) = zobench.doctor("roberta", **keys, **missing).failed
        assert failure.check == "files" and "nowhere" in failure.detail


def test_compiling_is_checked_if_the_suite_compiles(tmp_path):
    keys = {"methods": "mezo", "executor": "inline", "out": tmp_path}
    with torch._dynamo.config.patch(disable=True):
        assert "switched off" in zobench.doctor(compile=True, **keys).failed[0].detail


def test_a_causal_suite_is_checked_on_a_causal_model(checkup, monkeypatch):
    monkeypatch.setattr(CausalScorer, "_prepare_scores", None)
    assert "mezo" in failures(checkup("opt")) and "mezo" not in failures(checkup("roberta"))


@pytest.fixture
def full(tmp_path, monkeypatch, untraced):
    monkeypatch.setattr(worker_checks, "_TRIAL_BYTES", 1000)
    return lambda **keys: doctor(full=True, executor="inline", out=tmp_path / "out", **keys)


def test_the_full_test_passes_and_leaves_one_small_file(full, tmp_path):
    found = full(methods="mezo,conmezo", device="cpu")
    assert not found.failed and list((tmp_path / "out").iterdir()) == [found.file]
    text = found.file.read_text(encoding="utf-8")
    for part in ("conmezo kernels", "opt-tiny boolq loss", "resume", "ZOTrainer", "compiled loss"):
        assert part in text
    assert "0 checks failed" in text and str(tmp_path) not in text and len(text) < 8000
    for table in found.speeds:
        found = {(row.method, len(row.passes.split())) for row in table.rows}
        assert found == {("textbook MeZO", 0), ("mezo", 3), ("conmezo", 3)}


def test_the_full_test_finds_a_wrong_kernel_and_a_wrong_loss_and_goes_on(full, monkeypatch):
    run, head = CpuBackend.run, lean._Pass.head

    def wrong_in_bfloat16(self, call):
        if call.slab.dtype == torch.bfloat16:
            call.scalars = [1.2 * scalar for scalar in call.scalars]
        return run(self, call)

    monkeypatch.setattr(CpuBackend, "run", wrong_in_bfloat16)
    monkeypatch.setattr(lean._Pass, "head", lambda *arguments: 2 * head(*arguments))
    monkeypatch.setattr(
        stand_ins, "_TOKENS", {(s, "sst2"): {"sentence": 5} for s in ("roberta", "opt")}
    )
    found = full(methods="mezo", device="cpu")
    assert "bfloat16" in failures(found)["mezo kernels"] and "opt-tiny sst2 loss" in failures(found)
    assert "opt-tiny ZOTrainer" in {each.check for each in found.checks if each.status == "ok"}


def test_the_full_test_takes_no_suite(full):
    with pytest.raises(zobench.UsageError, match="its own models"):
        full(model="mine")

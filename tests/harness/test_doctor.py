"""Each fault that `doctor` looks for is found, with its fix, and spoils no other check."""

import errno
import fcntl
import shutil
from types import SimpleNamespace

import psutil
import pytest

from tests.support import before_each_step
from tests.training.test_machine import unusable_gpu  # noqa: F401
from zobench.harness.doctor import worker_checks
from zobench.harness.doctor.checkup import doctor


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
    found = worker_checks.attempt("compiler", lambda: worker_checks._compiler("cuda"))
    assert found.status == "failed" and "gcc" in found.detail

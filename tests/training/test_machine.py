"""The driver, the locks and the file system, on stand-ins that answer as the real ones do."""

import errno
import fcntl
import os
import subprocess
import tempfile

import pytest
import torch

import zobench
from zobench.executors.context import Context, Interrupted
from zobench.training import machine
from zobench.training.state.folder import exclusive_device_lock


@pytest.fixture
def unusable_gpu(monkeypatch, tmp_path):
    def install(driver, built_for="13.0"):
        (tool := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho {driver}\n")
        tool.chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setattr(torch.version, "cuda", built_for)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: int(bool(built_for)))

    return install


@pytest.mark.parametrize("device", ["auto", "cuda"])
@pytest.mark.parametrize(
    ("driver", "built_for", "fix"),
    [
        ("550.54.15", "13.0", r"driver to 580 or later.*pip install torch==\S+\+cu126"),
        ("470.256.02", "13.0", "Update the driver to 580"),
        ("580.65.06", None, r"without CUDA.*\+cu130"),
        ("580.65.06", "13.0", "new enough"),
    ],
)
def test_a_gpu_that_torch_cannot_use_stops_the_grid(
    run, unusable_gpu, device, driver, built_for, fix
):
    unusable_gpu(driver, built_for)
    with pytest.raises(zobench.UsageError, match=rf"(?s)driver {driver}.*{fix}.*--device cpu"):
        run("quadratic", device=device)


def test_the_cpu_can_be_asked_for_beside_such_a_gpu(run, unusable_gpu):
    unusable_gpu("550.54.15")
    assert set(run("quadratic", tasks="released", device="cpu").status) == {"done"}


@pytest.mark.parametrize(
    ("first", "second", "waits"),
    [({0, 1}, {0}, True), ({1}, {0, 1}, True), ({0}, {0}, True), ({0}, {1}, False)],
)
def test_timed_runs_wait_for_each_other_only_if_they_share_a_core(
    monkeypatch, tmp_path, first, second, waits
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def on(cores):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: cores, raising=False)
        return exclusive_device_lock(machine.device_identity("cpu"), Context(lambda: True))

    def has_to_wait(cores):
        try:
            with on(cores):
                return False
        except Interrupted:
            return True

    with on(first):
        assert has_to_wait(second) == waits
    assert not has_to_wait({0, 1})


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock_is_named(run, monkeypatch, code):
    def flock(descriptor, operation):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.raises(zobench.ZobenchError, match=r"no working flock.*--out"):
        run("quadratic", tasks="released")


@pytest.mark.parametrize(("listed", "shared"), [("GPU-ab GPU-cd", False), ("GPU-ab GPU-ab", True)])
def test_another_process_on_the_gpu_disturbs_a_run(monkeypatch, listed, shared):
    answer = subprocess.CompletedProcess([], 0, stdout=listed.replace(" ", "\n"))
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: answer)
    monkeypatch.setattr(machine, "device_identity", lambda device: ["ab"])
    assert machine.OtherLoad("cuda").disturbed() == shared

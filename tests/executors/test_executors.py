"""Real processes, on loopback. The quadratic keeps their start-up short."""

import contextlib
import functools
import json
import os
import signal
import subprocess
import sys
import types

import pandas as pd
import pytest

import zobench
from tests.support import assert_same_outcome, before_each_step, wait_for
from zobench.executors import local
from zobench.executors.base import open_executor

GRID = {"tasks": "released", "limit": 40}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def process(*arguments, **options):
    started = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options)
    try:
        yield started
    finally:
        started.kill()
        started.wait()


def once(marker, action):
    """A plugin that does ``action`` at step 20, in the first run that gets there."""
    return before_each_step(
        f"if self.steps == 20 and not os.path.exists('{marker}'): open('{marker}', 'w'); {action}"
    )


def test_a_killed_worker_fails_one_run_and_the_next_command_resumes_it(run, plugin, tmp_path):
    method = plugin(once(tmp_path / "killed", "os.kill(os.getpid(), signal.SIGKILL)"))
    keys = {"methods": [method, "conmezo"], "checkpoint_seconds": 0, **GRID}
    frame = run("quadratic", executor="local", **keys)
    assert frame.groupby("method").status.first().to_dict() == {"conmezo": "done", "mine": "failed"}
    assert "killed by SIGKILL" in frame.error.iloc[-1]
    assert len(list((tmp_path / "out" / "checkpoints").iterdir())) == 1
    assert_same_outcome(run("quadratic", **keys), run("quadratic", out="clean", **keys))


def test_two_commands_share_a_folder_and_sigterm_hands_a_run_over(run, plugin, tmp_path):
    log, go = tmp_path / "steps", tmp_path / "go"
    method = plugin(
        before_each_step(
            f"at = self.seed, self.steps\n"
            f"    if self.weights.space.size == 1000: print(*at, file=open('{log}', 'a'))\n"
            f"    while at == (1, 20) and not os.path.exists('{go}'): time.sleep(0.05)\n"
            f"    if self.seed == 1: time.sleep(0.05)\n"
            f"    if at == (2, 39):\n"
            f"        os.kill(int(open('{go}.pid').read()), signal.SIGTERM); open('{go}', 'w')"
        )
    )
    arguments = ["--suite", "quadratic", "--tasks", "released", "--limit", 40, "--seeds", "1,2"]
    arguments += ["--methods", method, "--set", "evaluations=2", "--out", tmp_path / "out"]
    arguments += ["--executor-option", "workers=1"]  # or it would take both runs at once
    with process("zobench", "run", *arguments, stderr=subprocess.PIPE, text=True) as first:
        go.with_suffix(".pid").write_text(str(first.pid))
        wait_for(lambda: log.exists() and "1 20" in log.read_text())
        frame = run("quadratic", methods=method, seeds=[1, 2], **GRID)
        errors = first.communicate()[1]
    assert first.returncode == 130 and "same command continues" in errors
    assert "Traceback" not in errors and set(frame.status) == {"done"}
    assert sorted(log.read_text().splitlines()) == sorted(
        f"{s} {t}" for s in (1, 2) for t in range(40)
    )


def test_one_local_worker_for_each_visible_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,3")
    started = []
    monkeypatch.setattr(local.Worker, "start", lambda self: started.append(self.gpu))
    local.LocalExecutor("auto").start(tmp_path)
    local.LocalExecutor("cpu").start(tmp_path)
    assert started == ["5", "3", None]


def test_dask_finishes_although_a_worker_is_killed(run, plugin, tmp_path):
    distributed = pytest.importorskip("distributed")
    method = plugin(once(tmp_path / "killed", "os.kill(os.getpid(), signal.SIGKILL)"))
    keys = {"methods": [method, "conmezo"], "seeds": [0, 1], "checkpoint_seconds": 0, **GRID}
    contact = tmp_path / "scheduler.json"
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            process("dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", contact)
        )
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        workers = [
            stack.enter_context(
                process("dask", "worker", address, *LOOPBACK, "--no-nanny", "--nthreads", 2)
            )
            for _ in range(2)
        ]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        frame = run("quadratic", executor="dask", executor_options={"address": address}, **keys)
        assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}
    clean = run("quadratic", out="clean", **keys)
    assert_same_outcome(frame, clean)
    assert set(frame.run_id) == set(clean.run_id)


def test_submitit_requeues_and_resumes_at_the_time_limit(run, plugin, tmp_path):
    pytest.importorskip("submitit")
    method = plugin(once(tmp_path / "warned", "os.kill(os.getpid(), signal.SIGUSR2)"))
    options = {"cluster": "local", "timeout_min": 5}
    frame = run("quadratic", methods=method, executor="slurm", executor_options=options, **GRID)
    logs = "".join(path.read_text() for path in (tmp_path / "out" / "slurm").glob("*.out"))
    assert logs.count("Starting with") == 3  # the calibration, the run, and the run again
    assert_same_outcome(frame, run("quadratic", out="clean", methods=method, **GRID))
    assert len(pd.read_parquet(tmp_path / "out" / "runs")) == 3


@pytest.mark.parametrize(("executor", "package"), [("dask", "distributed"), ("slurm", "submitit")])
def test_a_missing_extra_names_its_install_command(monkeypatch, executor, package):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"zobench.executors.{executor}", raising=False)
    with pytest.raises(zobench.UsageError, match=rf'pip install "\.\[{executor}\]"'):
        zobench.run("quadratic", executor=executor)


def sticky_cuda_error(number, context):
    """As on a GPU: once job 0 has failed, everything else in its process does."""
    if number == 0 or os.environ.get("SPOILED"):
        os.environ["SPOILED"] = "yes"
        raise RuntimeError("CUDA error: an illegal memory access was encountered")
    return number


@pytest.mark.parametrize(("nanny", "count"), [("--nanny", 2), ("--no-nanny", 2)])
def test_a_cuda_error_on_a_dask_worker_fails_one_job(tmp_path, caplog, nanny, count):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=0, **loopback))
        address = cluster.scheduler_address
        for _ in range(count):
            worker = ["dask", "worker", address, *LOOPBACK, nanny, "--nthreads", 1]
            started = stack.enter_context(process(*worker))
            stack.callback(lambda started=started: started.terminate() or started.wait())
        cluster.wait_for_workers(count, timeout=120)
        executor = stack.enter_context(open_executor("dask", {"address": address}, "cpu"))
        # A copy, which travels by value: importing this file would take the workers seconds.
        work = types.FunctionType(sticky_cuda_error.__code__, {"os": os, "__name__": "__main__"})
        jobs = [functools.partial(work, number) for number in range(5)]
        answers = {job.args[0]: answer for job, answer in executor.map(jobs, None, lambda: 0)}
    assert "illegal memory access" in str(answers.pop(0)) and caplog.text.count("CUDA error") == 1
    assert answers == {number: number for number in range(1, 5)}


def test_a_cancelled_dask_job_is_no_failed_run():
    pytest.importorskip("distributed")
    from zobench.executors.dask import _reply

    with pytest.raises(OSError, match="cancelled"):  # which `map` reports as a lost scheduler
        _reply(types.SimpleNamespace(cancelled=lambda: True))


def test_a_cuda_error_that_poisons_a_local_worker_fails_one_run(run, plugin):
    poison = "if self.seed == 1: torch.cuda.empty_cache = lambda: torch.ones(1).view(2)"
    method = plugin(before_each_step(f"{poison}\n    torch.cuda.empty_cache()"))
    frame = run(methods=method, seeds="0-2", executor="local", executor_options={"workers": 1})
    assert frame.groupby("seed").status.first().tolist() == ["done", "failed", "done"]

"""The real submitit against a stand-in for sbatch, sacct and scancel, on a simulated clock."""

import os
import pickle
import re
import shlex
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from zobench.errors import UsageError
from zobench.executors.base import WorkerDied, open_executor
from zobench.executors.context import Needs

submitit = pytest.importorskip("submitit")

CAP = (
    "sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: Batch job submission failed: "
    "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
)


@dataclass(frozen=True)
class Task:
    number: int
    needs: Needs = field(default_factory=Needs)

    def __call__(self, context):
        return self.number


class Cluster:
    """Each job takes 100 s. ``fates`` has the states that then follow, for some of them."""

    def __init__(self, logs):
        self.logs, self.now, self.cap, self.fates = logs, 0.0, 1000, {}
        self.scripts, self.started, self.states = [], {}, {}
        self.most_queued = self.polls = self.refusals = 0

    def sleep(self, seconds):
        self.now += seconds
        assert self.now < 5000, "still waiting"
        for job, start in list(self.started.items()):
            if self.now < start + 100:
                continue
            fate = self.fates.get(job) or ["COMPLETED"]
            self.states[job] = state = fate.pop(0)
            self.started[job] = self.now - 85 if state != "RUNNING" else self.now
            if not fate:
                del self.started[job]
            if state == "COMPLETED":
                (task,) = pickle.loads((self.logs / f"{job}_submitted.pkl").read_bytes()).args
                result = pickle.dumps(("success", task(None)))
                (self.logs / f"{job}_0_result.pkl").write_bytes(result)

    def sbatch(self, script):
        lines = re.findall("#SBATCH --(.*)", Path(script).read_text())
        flags = dict(shlex.split(line)[0].partition("=")[::2] for line in lines)
        if len(flags.keys() & {"gres", "gpus", "gpus-per-node"}) > 1 and "gpu" in flags["gres"]:
            raise submitit.core.utils.FailedJobError("Invalid GRES specification")
        number = str(len(self.scripts) + 1)
        size = int(re.match(r"0-(\d+)", flags.get("array", "0-0"))[1]) + 1
        if len(self.started) + size > self.cap:
            self.refusals += 1
            raise submitit.core.utils.FailedJobError(CAP)
        self.scripts.append(flags)
        for job in [f"{number}_{index}" for index in range(size)] if size > 1 else [number]:
            self.started[job], self.states[job] = self.now, "RUNNING"
        self.most_queued = max(self.most_queued, len(self.started))
        return f"Submitted batch job {number}"

    def sacct(self, command, shell):
        self.polls += 1
        rows = (f"{job}|{state}|node" for job, state in self.states.items())
        return "\n".join(["JobID|State|NodeList", *rows]).encode()

    def run(self, tasks, stops=lambda: 0, **options):
        with open_executor("slurm", options, "auto") as executor:
            executor.start(self.logs.parent)
            return {job.number: answer for job, answer in executor.map(tasks, None, stops)}


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    cluster = Cluster(tmp_path / "slurm")
    slurm = submitit.slurm.slurm
    monkeypatch.setattr(slurm.SlurmExecutor, "affinity", classmethod(lambda cls: 2))
    monkeypatch.setattr(slurm.SlurmJob, "watcher", slurm.SlurmInfoWatcher())
    sbatch = lambda self: cluster.sbatch(self.command[1])  # noqa: E731
    monkeypatch.setattr(submitit.core.utils.CommandFunction, "__call__", sbatch)
    monkeypatch.setattr(subprocess, "check_output", cluster.sacct)
    monkeypatch.setattr(subprocess, "call", lambda words, shell: cluster.started.pop(words[1], 0))
    monkeypatch.setattr(time, "sleep", cluster.sleep)
    for clock in ("monotonic", "time"):
        monkeypatch.setattr(time, clock, lambda: cluster.now + 1000)
    return cluster


def tasks(count):
    return [Task(number) for number in range(count)]


@pytest.mark.parametrize(
    ("cap", "options", "most"),
    [(200, {}, 32), (5, {}, 5), (200, {"max_queued": 7}, 7), (200, {"array_parallelism": 4}, 4)],
)
def test_the_queue_is_bounded_and_keeps_to_a_sites_cap(cluster, cap, options, most):
    cluster.cap = cap
    assert cluster.run(tasks(40), **options) == {number: number for number in range(40)}
    assert cluster.most_queued == most and cluster.refusals <= 4


def test_polls_are_rare_and_touch_few_files(cluster, monkeypatch):
    touched, stat = [], Path.stat
    monkeypatch.setattr(
        Path, "stat", lambda self, **k: touched.append(cluster.now) or stat(self, **k)
    )
    cluster.run(tasks(10))
    assert cluster.now / 30 <= cluster.polls <= cluster.now / 15
    assert sum(30 < moment < 90 for moment in touched) <= 40


def test_a_stop_is_heard_between_polls_and_cancels_the_jobs(cluster):
    assert cluster.run(tasks(3), stops=lambda: cluster.now > 5) == {}
    assert cluster.now < 6 and not cluster.started


@pytest.mark.parametrize(
    ("options", "asked"),
    [
        ({}, {"gpus-per-node": "1"}),
        ({"gres": "gpu:h100:1"}, {"gres": "gpu:h100:1"}),
        ({"slurm_gres": "gpu:1"}, {"gres": "gpu:1"}),
        ({"gres": "lscratch:9"}, {"gres": "lscratch:9", "gpus-per-node": "1"}),
        ({"gpus_per_node": "h100:1"}, {"gpus-per-node": "h100:1"}),
        ({"gpus": "h100:1"}, {"gpus": "h100:1"}),
        ({"additional_parameters": {"gres": "gpu:1"}}, {"gres": "gpu:1"}),
    ],
)
def test_gpus_are_asked_for_once(cluster, options, asked):
    cluster.run(tasks(1), **options)
    assert {k: v for k, v in cluster.scripts[0].items() if k.startswith(("gres", "gpu"))} == asked


def test_cores_memory_and_notice_suit_the_job_unless_given(cluster):
    large = [Task(0, Needs(host_bytes=34 << 30, checkpoint_bytes=103 * 10**9))]
    cluster.run(large)
    cluster.run(large, mem_per_cpu="9G", cpus_per_task=2, signal_delay_s=30)
    ours, given = cluster.scripts
    assert (ours["mem"], ours["cpus-per-task"]) == ("34GB", "4")
    assert int(ours["signal"].partition("@")[2]) > 500
    assert "mem" not in given and (given["cpus-per-task"], given["signal"]) == ("2", "USR2@30")


@pytest.mark.parametrize(
    ("fate", "submissions"),
    [
        (["PREEMPTED"], 2),
        (["NODE_FAIL"], 2),
        (["PREEMPTED", "PENDING", "RUNNING", "COMPLETED"], 1),
        (["SUSPENDED", "SUSPENDED", "SUSPENDED", "RUNNING", "COMPLETED"], 1),
    ],
)
def test_a_job_that_the_cluster_interrupts_finishes(cluster, fate, submissions):
    cluster.fates["1"] = fate
    assert cluster.run(tasks(1)) == {0: 0} and len(cluster.scripts) == submissions


@pytest.mark.parametrize("state", ["CANCELLED by 1000", "FAILED", "OUT_OF_MEMORY"])
def test_a_job_that_fails_or_is_cancelled_is_not_resubmitted(cluster, state):
    cluster.fates["1"] = [state]
    (answer,) = cluster.run(tasks(1)).values()
    assert isinstance(answer, WorkerDied) and state.split()[0] in str(answer)


@pytest.mark.parametrize("options", [{"max_queued": 0}, {"mem_gb": "much"}, {"partitoin": "a"}])
def test_a_wrong_option_is_refused(cluster, options):
    with pytest.raises(UsageError, match=next(iter(options))):
        cluster.run(tasks(1), **options)


@pytest.mark.parametrize(("failures", "survives"), [(2, True), (99, False)])
def test_a_busy_controller_is_waited_for(cluster, failures, survives):
    sbatch, left = cluster.sbatch, iter(range(failures))

    def busy(script):
        if next(left, None) is not None:
            raise submitit.core.utils.FailedJobError("Socket timed out on send/recv operation")
        return sbatch(script)

    cluster.sbatch = busy
    if survives:
        assert cluster.run(tasks(2)) == {0: 0, 1: 1}
    else:
        with pytest.raises(UsageError, match="Socket timed out"):
            cluster.run(tasks(2))


def test_a_job_inherits_the_users_settings_but_not_an_allocation(cluster, monkeypatch):
    own = ["SBATCH_ACCOUNT", "SLURM_CONF", "SUBMITIT_PREEMPT_SIGNAL"]
    names = ("SLURM_JOB_ID", "SLURM_CPU_BIND", *own)
    for name in names:
        monkeypatch.setenv(name, "1")
    sbatch, seen = cluster.sbatch, []
    cluster.sbatch = lambda script: seen.extend(set(names) & set(os.environ)) or sbatch(script)
    cluster.run(tasks(1))
    assert sorted(seen) == own and set(names) <= set(os.environ)


def test_no_line_break_reaches_a_jobs_script(cluster):
    with pytest.raises(UsageError, match="comment holds a line break"):
        cluster.run(tasks(1), comment="one\necho two")
    cluster.logs = cluster.logs.parent / "one\necho two" / "slurm"
    with pytest.raises(UsageError, match="Choose another --out"):
        cluster.run(tasks(1))
    assert not cluster.scripts

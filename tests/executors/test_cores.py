import os

import pytest

from tests.support import before_each_step
from zobench.errors import UsageError
from zobench.executors import local

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Four cores of two hardware threads each."""
    for thread in range(8):
        (folder := tmp_path / f"cpu{thread}" / "topology").mkdir(parents=True)
        (folder / "thread_siblings_list").write_text(f"{thread % 4},{thread % 4 + 4}")
    monkeypatch.setattr(local, "_TOPOLOGY", tmp_path)
    monkeypatch.setattr(local, "_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(local, "_BYTES_FOR_A_WORKER", 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return tmp_path


def test_small_jobs_get_a_physical_core_each_within_the_quota(machine, monkeypatch):
    (machine / "cpu.max").write_text("max 100000")
    assert local.share_cores(None, small_jobs=True) == [[0], [1], [2], [3]]
    assert local.share_cores(None, small_jobs=False) == local.share_cores(1, True) == []
    assert local.share_cores(2, small_jobs=False) == [[0, 1], [2, 3]]
    (machine / "cpu.max").write_text("250000 100000")
    assert local.share_cores(None, small_jobs=True) == [[0], [1]]
    with pytest.raises(UsageError, match="workers=2"):
        local.share_cores(3, small_jobs=True)
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert local.share_cores(None, small_jobs=True) == []


def test_pinned_workers_take_timed_runs_side_by_side(run, plugin, tmp_path):
    if len(local._usable_cores()) < 2:
        pytest.skip("needs two cores")
    # Neither run can take a step before the other has begun.
    method = plugin(
        before_each_step(
            f"print(*os.sched_getaffinity(0), torch.get_num_threads(), "
            f"file=open(f'{tmp_path}/seen{{self.seed}}', 'w'))\n"
            f"    for _ in range(3000 * (self.seed in (1, 2) and not self.steps)):\n"
            f"        if os.path.exists(f'{tmp_path}/seen{{3 - self.seed}}'): break\n"
            f"        time.sleep(0.02)\n"
            f"    assert self.seed == 0 or os.path.exists(f'{tmp_path}/seen{{3 - self.seed}}')"
        )
    )
    keys = {"budget": "wallclock", "limit": 0.01, "tasks": "released", "seeds": [1, 2]}
    frame = run("quadratic", methods=method, executor="local", **keys)
    seen = [(tmp_path / f"seen{seed}").read_text().split() for seed in (1, 2)]
    assert set(frame.status) == {"done"} and seen[0] != seen[1]
    assert [each[1:] for each in seen] == [["1"], ["1"]]

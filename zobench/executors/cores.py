"""Dividing this machine's cores among local workers."""

import contextlib
import os
from pathlib import Path

import psutil

from zobench.errors import UsageError

_BYTES_FOR_A_WORKER = 2**30
_TOPOLOGY = Path("/sys/devices/system/cpu")
_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def share_cores(workers: int | None, small_jobs: bool) -> list[list[int]]:
    """The cores of each worker. Nothing stands for one worker that is not pinned."""
    cores = _usable_cores()
    if workers is None:
        asked_for_threads = os.environ.get("OMP_NUM_THREADS", "1") != "1"
        room = psutil.virtual_memory().available // _BYTES_FOR_A_WORKER
        one_each = small_jobs and not asked_for_threads and len(cores) > 1
        return [[core] for core in cores[: max(room, 1)]] if one_each else []
    if workers == 1:
        return []
    if workers > len(cores):
        raise UsageError(
            f"workers={workers} needs a core for each, and {len(cores)} can be pinned here. "
            f"Use --executor-option workers={max(len(cores), 1)}."
        )
    size = len(cores) // workers
    return [cores[index * size : (index + 1) * size] for index in range(workers)]


def _usable_cores() -> list[int]:
    """One hardware thread of each core, since siblings would disturb each other's clocks."""
    if not hasattr(os, "sched_getaffinity"):
        return []
    first_threads: dict[str, int] = {}
    for thread in sorted(os.sched_getaffinity(0)):
        try:
            core = (_TOPOLOGY / f"cpu{thread}" / "topology" / "thread_siblings_list").read_text()
        except OSError:
            core = str(thread)
        first_threads.setdefault(core, thread)
    cores = list(first_threads.values())
    # A container may see all the host's cores and be allowed the time of a few.
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, _QUOTA.read_text().split())
        return cores[: max(quota // period, 1)]
    return cores

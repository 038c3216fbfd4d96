"""The asv suite. It is small and single-threaded, so that a regression stands out from noise."""

import os
import sys
from pathlib import Path

os.environ |= {"OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1", "TOKENIZERS_PARALLELISM": "false"}

import zobench

if not zobench.__file__.startswith(os.environ.get("ZOBENCH_EXPECTED_SOURCE", "")):
    raise ImportError(f"asv is about to measure the wrong zobench: {zobench.__file__}")

# Only now, so that the counters in studies/ come from this checkout and zobench does not.
sys.path.append(str(Path(__file__).resolve().parents[2]))

# asv forks each benchmark from a server, so loading there saves many seconds for every one.
if "run_server" in sys.argv:
    from .workloads import FAMILIES, problem

    for family in FAMILIES:
        problem(family)

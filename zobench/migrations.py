"""What earlier releases stored, brought to the present format as it is read.

The rest of the package knows only the present format. New columns need nothing here: the store
fills them with their defaults. `harness/stored_runs.py` finds the ids that older runs went by.
"""

import contextlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Stored = dict[str, Any]


def upgraded_run(fields: Stored) -> Stored:
    """The fields of a `RunInfo`."""
    config = fields["config"]
    # Packing raises a file's version, so the trace of format 1 is a key that it lacked.
    if "matmul" in config or "device" not in config:
        return fields
    config = config | {"matmul": "float32", "train_other_media": True}
    had_kernels = config["device"] == "cuda" and fields["backend"] != "plain"
    slowed = had_kernels and fields["budget"] == "wallclock" and config.get("dtype") != "float64"
    return fields | {
        "config": config,
        "slowdowns": ["triton-precise kernels"] if slowed else fields["slowdowns"],
    }


def add_studies(infos: Iterable[Any], folder: Path) -> None:
    """Formats 2 and 3 kept in a file of its own what each run of a study now stores."""
    study: Stored = {}
    searches: dict[tuple[str, str], str] = {}
    for path in sorted(folder.glob("comparison/[!.]*.json"), key=lambda path: path.stat().st_mtime):
        with contextlib.suppress(ValueError, LookupError, TypeError):  # it then settles nothing
            stored = json.loads(path.read_text())
            study = {"length": stored["length"], **(stored.get("question") or {})}
            searches |= {(w["method"], w["task"]): w["search"] for w in stored.get("winners", ())}
    for info in infos if study else ():
        if info.role != "run" or info.tuning:
            info.study = study | {"search": searches.get((info.method, info.task), "")} | info.study


def upgraded_replay(tree: Stored, backend: str) -> Stored:
    """``backend`` is that of the run's result."""
    # Replays of format 1 name no kernels, and its Triton kernels are now the precise ones.
    backend = "triton-precise" if backend == "triton" else backend
    if tree.get("backend") == "triton" and "format" not in tree:
        tree = tree | {"backend": "triton-unrolled"}
    return {"backend": backend, "weight_sample": None, "micro_batch_size": None} | tree


def upgraded_ledger(ledger: Stored) -> Stored:
    clocks = {"real_seconds": 0.0, "charged_seconds": 0.0, "generated_tokens": 0}
    if "calls" not in ledger:
        return clocks | ledger
    # Format 1 has a list for each figure, with the ordinary step first.
    columns = {"passes": "calls", "seconds": "seconds_by_kind", "examples": "examples_by_kind"}
    kinds = {
        kind: {new: ledger[old][index] for new, old in columns.items()}
        for index, kind in enumerate(("ordinary", "anchored"))
    }
    return clocks | kinds | {"steps": ledger["steps"]}


def upgraded_optimizer(state: Stored) -> Stored:
    """An estimator's own part of its state dict, or a pickled estimator."""
    if state.get("backend_choice") == "auto" and "algorithm_version" not in state:
        state = state | {"backend_choice": "unrolled"}
    return {"backend_choice": "precise", "uses_kernels": True} | _with_algorithm_version(state)


def upgraded_first_order(state: Stored) -> Stored:
    return {"masters": []} | _with_algorithm_version(state)


def _with_algorithm_version(state: Stored) -> Stored:
    """Format 1 has none, and formats 2 and 3 call it ``arithmetic``."""
    state = dict(state)
    state.setdefault("algorithm_version", state.pop("arithmetic", 1))
    return state


FIRST, LATEST = 1, 3
"""Versions of what the methods compute.

An optimizer's version is saved with its state, so that it goes on as it began. A run stores
the lowest version that gives its outcome, and so keeps its id until that outcome changes.

Version 2:
- In half precision under ``rounding="released"``, FZOO undoes each probe before the next.
- So does ZO-Muon. Its P has fixed signs, and a rank that only the matrix's rows limit.
- SubZero treats a tensor with a single row or column as a vector.
- In half precision, AdamW and SGD update float32 master weights.
- On a GPU, the large batch is cut into micro-batches by tokens instead of by rows.

Version 3:
- AGZO guides GPT-2's layers too, and gives dense noise to a matrix that is also an embedding.
- ZO-Muon, SubZero and LOREN work on stacks of their small matrices, which rounds differently.
  Runs take this up on a GPU alone, where it saves time.
"""


@dataclass(frozen=True)
class Conditions:
    """What decides whether a change of arithmetic reaches a run."""

    half_precision: bool
    rounding: str
    trains_thin_matrix: Callable[[], bool]
    """A call, because finding out takes a moment."""
    on_gpu: bool = False


def is_thin(shape: Sequence[int]) -> bool:
    """Whether this is a matrix with a single row or column."""
    return len(shape) >= 2 and sum(side > 1 for side in shape) < 2

"""`compare --reuse`: joining a stored study, so that only the newcomers are run."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from zobench.errors import UsageError
from zobench.harness.study.design import StudyOptions
from zobench.results import wording
from zobench.results.analysis.leaderboard import entered_groups
from zobench.results.run import Run
from zobench.results.schema import RunInfo
from zobench.results.store import load_runs


class StoredStudy:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not (where := Path(path).expanduser()).exists():
            raise UsageError(
                f"--reuse {path}: no such folder. Give a study's --out, or its parquet."
            )
        stored = load_runs([where])
        groups = entered_groups(stored)
        if len(groups) != 1:
            raise UsageError(
                f"--reuse needs the runs of one leaderboard, and {path} has {len(groups)}. "
                "`zobench table` shows what it holds."
            )
        self._group, self.info = groups[0], groups[0].info
        if self.info.is_measured:
            raise UsageError(
                f"The runs in {path} were timed on a measured clock, so new runs could not be "
                "compared with them. Reuse a study on the priced clock, or by steps or forwards."
            )
        tasks = self._group.tasks
        trials = [run for run in stored if run.info.role == "trial" and run.info.task in tasks]
        self.runs = self._group.runs + [
            run for run in trials if not differences(run.info, tasks[run.info.task])
        ]
        self._study = next((run.info.study for run in self.runs if run.info.study), {})

    @property
    def question(self) -> StudyOptions:
        return StudyOptions(*(self._study.get(name) for name in ("metric", "margin", "baseline")))

    @property
    def length(self) -> float:
        return self._study.get("length", 1.0)

    def keys(self) -> dict[str, Any]:
        """The suite keys under which new runs are like the stored ones."""
        info, limits = self.info, {each.limit for each in self._group.tasks.values()}
        own = {"steps": info.config["steps"], "limit": info.limit if len(limits) == 1 else None}
        length = {name: self._study.get(name, value) for name, value in own.items()}
        seeds = sorted({run.info.seed for run in self._group.runs})
        keys: dict[str, Any] = {
            "name": info.suite,
            "budget": info.budget,
            "tasks": list(self._group.tasks),
        }
        keys |= {"seeds": seeds, **length, **info.protocol}
        return {key: value for key, value in keys.items() if value is not None}


def differences(ours: RunInfo, theirs: RunInfo) -> list[str]:
    """What keeps two runs of one task out of each other's table."""
    facts = {
        "the suite's name": lambda info: info.suite,
        "the model": lambda info: (info.model, info.model_fingerprint),
        "the data": lambda info: info.task_fingerprint,
        "the budget": lambda info: (info.budget, info.limit),
        "the hardware": lambda info: info.is_timed and (info.timed_on, info.slowdowns),
        "the prices": lambda info: info.price.get("mezo"),
    }
    found = [name for name, fact in facts.items() if fact(ours) != fact(theirs)]
    return found + wording.differing_keys([ours.protocol, theirs.protocol])


def require_alike(reused: Sequence[Run], planned: dict[str, RunInfo]) -> None:
    """``planned`` has one of the new runs for each task."""
    stored = {run.info.task: run.info for run in reused}
    for task, ours in planned.items():
        if task not in stored:
            raise UsageError(f"The reused study has no runs on {task}. Leave it out of --tasks.")
        if unlike := differences(ours, stored[task]):
            raise UsageError(
                f"On {task}, the new runs would differ from the reused ones in "
                f"{wording.some(unlike)}. Give the same --suite, --model ({stored[task].model}), "
                "--data-dir and --device, and change no other key."
            )

"""What a study has settled, which its runs store: in its own folder, or in one that it joins."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from zobench.errors import UsageError
from zobench.results import wording
from zobench.results.analysis.grouping import differences
from zobench.results.analysis.leaderboard import entered_groups
from zobench.results.run import Run
from zobench.results.schema import RunInfo
from zobench.results.store import load_runs, stored_runs


@dataclass(frozen=True)
class StudyOptions:
    """What a study compares on. None is the default of each."""

    metric: str | None = None
    margin: float | None = None
    baseline: str | None = None

    @classmethod
    def of(cls, study: dict[str, Any]) -> Self:
        """``study`` is the column of one of its runs."""
        return cls(study.get("metric"), study.get("margin"), study.get("baseline"))

    def over(self, earlier: "StudyOptions") -> "StudyOptions":
        """With what is unset here taken from ``earlier``, unless that had another metric."""
        if self.metric not in (None, earlier.metric or "score"):
            return self
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return StudyOptions(**asdict(earlier) | given)


def latest_study_run(out: Path, suite: str) -> RunInfo | None:
    """The run that `compare` last wrote to this folder for the suite."""
    infos = {run.info.run_id: run.info for run in stored_runs(out)}
    paths = sorted(out.glob("*/*.parquet"), key=os.path.getmtime, reverse=True)
    latest = (infos[path.stem] for path in paths if path.stem in infos)
    return next((info for info in latest if info.study and info.suite == suite), None)


class StoredStudy:
    """The study that ``--reuse`` names."""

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
        self.study = next((run.info.study for run in self.runs if run.info.study), {})

    def keys(self) -> dict[str, Any]:
        """The suite keys under which new runs are like the stored ones."""
        info, limits = self.info, {each.limit for each in self._group.tasks.values()}
        own = {"steps": info.config["steps"], "limit": info.limit if len(limits) == 1 else None}
        length = {name: self.study.get(name, value) for name, value in own.items()}
        seeds = sorted({run.info.seed for run in self._group.runs if not run.info.is_trial})
        keys: dict[str, Any] = {
            "name": info.suite,
            "budget": info.budget,
            "tasks": list(self._group.tasks),
        }
        tried = (
            run.info.hyperparameters
            for run in self.runs
            if run.info.role == "trial" and "@" not in run.info.method
        )
        sizes = sorted({each["batch_size"] for each in tried if "batch_size" in each})
        keys |= {"seeds": seeds, "search_batch_sizes": sizes or None, **length, **info.protocol}
        if keys.get("sampling") == "random" and info.train_rows > keys["train_size"]:
            del keys["train_size"]  # it was left unset, for the user's own rows
        return {key: value for key, value in keys.items() if value is not None}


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

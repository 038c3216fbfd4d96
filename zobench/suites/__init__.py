"""The built-in suites, and what else can be asked for by name."""

import tomllib
from pathlib import Path

from zobench.registry import available
from zobench.tasks.catalog import builtin_tasks

PAPER_PREFIX = "paper-"


def builtin_suites() -> dict[str, Path]:
    """The benchmark's own, and then the ConMeZO paper's experiments."""
    home = Path(__file__).parent
    return {
        prefix + path.stem: path
        for prefix, folder in (("", home), (PAPER_PREFIX, home / "paper"))
        for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)
    }


def catalog() -> dict[str, dict[str, str]]:
    """The suites, tasks and methods, each with a one-line summary."""
    from zobench.tasks.quadratic import TASKS

    suites = {
        name: tomllib.loads(path.read_text(encoding="utf-8"))["summary"]
        for name, path in builtin_suites().items()
    }
    tasks = {f"Tasks for {kind} models": names for kind, names in builtin_tasks().items()}
    papers = {name: suites.pop(name) for name in list(suites) if name.startswith(PAPER_PREFIX)}
    headings = {"Suites": suites, "Experiments of the ConMeZO paper": papers}
    return {**headings, **tasks, "Tasks of the quadratic": TASKS, "Methods": available()}

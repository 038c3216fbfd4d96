"""`zobench list`: the suites, tasks and methods that can be asked for by name."""

import tomllib

from zobench.registry import available
from zobench.suites import PAPER_PREFIX, builtin_suites
from zobench.tasks.catalog import builtin_tasks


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

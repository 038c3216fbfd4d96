"""The built-in task declarations, unvalidated, so that listing them is instant."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from zobench.tasks.kinds import KINDS

BUILTIN_FOLDER = Path(__file__).parent / "builtin"


@cache
def builtin_declarations() -> dict[str, dict[str, dict[str, Any]]]:
    """Every ``[kind.name]`` table of every TOML file in ``builtin/``. Shared: do not modify."""
    declarations: dict[str, dict[str, dict[str, Any]]] = {kind: {} for kind in KINDS}
    for path in sorted(BUILTIN_FOLDER.glob("*.toml")):
        for kind, tasks in tomllib.loads(path.read_text(encoding="utf-8")).items():
            declarations[kind].update(tasks)
    for tasks in declarations.values():
        for name, task in tasks.items():
            if source := task.pop("rows_of", None):
                tasks[name] = declarations[source][name] | {"label_words": []} | task
    return declarations


def builtin_tasks() -> dict[str, dict[str, str]]:
    """The one-line summary of each built-in task, by kind and name."""
    return {
        kind: {name: task.get("summary", "") for name, task in tasks.items()}
        for kind, tasks in builtin_declarations().items()
    }

"""Reading a workbook in a process of its own, with limited memory.

A few bytes of a workbook can ask for gigabytes, and calamine then aborts its process.
"""

import contextlib
import importlib.util
import os
import pickle
import resource
import subprocess
import sys
from pathlib import Path

from zobench.errors import UsageError
from zobench.tasks import limits
from zobench.tasks.readers.table import DataTable, Wanted
from zobench.tasks.spec import DataSpec


def read_apart(path: Path, wanted: Wanted, options: DataSpec) -> DataTable:
    if importlib.util.find_spec("python_calamine") is None:
        raise UsageError(f"{path} is a workbook: pip install python-calamine, or save it as CSV.")
    caps = {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((caps, (path, wanted, options))),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )
    if done.returncode:
        raise UsageError(
            f"{path} cannot be read in the {limits.MAX_WORKBOOK_BYTES / 2**30:g} GiB of memory "
            "that a workbook may take. Copy just the table into a new one, or save it as CSV."
        )
    found = pickle.loads(done.stdout)
    if isinstance(found, UsageError):
        raise found
    return found


def _main() -> None:
    from zobench.tasks.readers.workbook import read_workbook

    caps, arguments = pickle.load(sys.stdin.buffer)
    vars(limits).update(caps)
    for kind, most in ((resource.RLIMIT_AS, limits.MAX_WORKBOOK_BYTES), (resource.RLIMIT_CORE, 0)):
        with contextlib.suppress(ValueError, OSError):  # a lower limit is in force
            resource.setrlimit(kind, (most, most))
    try:
        found: DataTable | UsageError = read_workbook(*arguments)
    except UsageError as error:
        found = error
    pickle.dump(found, sys.stdout.buffer)


if __name__ == "__main__":
    _main()

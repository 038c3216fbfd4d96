import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_keep_to_the_layers():
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and " 0 broken" in done.stdout, done.stdout + done.stderr


def test_the_manual_names_every_package_and_only_files_that_exist():
    manual = (ROOT / "docs/reference/architecture.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`([\w/]+(?:/|\.py))`", manual))
    packages = {
        f"{path.parent.relative_to(ROOT / 'zobench')}/"
        for path in (ROOT / "zobench").glob("*/**/__init__.py")
    }
    assert packages <= named
    assert [n for n in named if not ((ROOT / "zobench" / n).exists() or (ROOT / n).exists())] == []

"""Suites: the built-in files, their keys, and reading them."""

from pathlib import Path

PAPER_PREFIX = "paper-"


def builtin_suites() -> dict[str, Path]:
    """The benchmark's own, and then the ConMeZO paper's experiments."""
    home = Path(__file__).parent
    return {
        prefix + path.stem: path
        for prefix, folder in (("", home), (PAPER_PREFIX, home / "paper"))
        for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)
    }

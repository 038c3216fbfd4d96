"""Suites: the built-in files, their keys, and reading them."""

from pathlib import Path


def builtin_suites() -> dict[str, Path]:
    return {
        path.stem: path
        for path in sorted(Path(__file__).parent.glob("*.toml"), key=lambda p: p.stem)
    }

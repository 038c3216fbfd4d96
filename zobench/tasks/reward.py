"""A user's function that scores a generated text."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from zobench.errors import UsageError, unknown
from zobench.user_code import code_of, describe, execute

WHOLE_ROW = "<row>"
"""The field under which readers give all of a row's columns, as a dictionary."""


@dataclass(frozen=True)
class Reward:
    path: Path
    name: str
    source: bytes
    """So that a worker runs what was planned, even if the file changes."""

    @classmethod
    def named(cls, text: str, base_dir: Path) -> Self:
        location, _, name = text.rpartition(":")
        if not location.endswith(".py"):
            raise UsageError(
                f'reward must name a function, as in "rewards.py:score", not {text!r}.'
            )
        path = (base_dir / Path(location).expanduser()).resolve()
        try:
            found = cls(path, name, path.read_bytes())
        except OSError as error:
            raise UsageError(f"Cannot read the reward's file {path}: {error.strerror}.") from None
        found._function()
        return found

    @cached_property
    def fingerprint(self) -> str:
        """Of its file's code, without comments, docstrings or layout."""
        return hashlib.sha256(code_of(self.source) + self.name.encode()).hexdigest()[:16]

    def __call__(self, text: str, row: str) -> float:
        """``row`` is JSON, so that each call gets a dictionary of its own."""
        function = self._function()
        where = f"for the text {text[:100]!r} and the row {row[:300]}"
        try:
            value: Any = function(text, json.loads(row))
        except (Exception, SystemExit) as error:
            cause = describe(error, execute(self.path, self.source).__file__ or "")
            raise UsageError(f"The reward {self.name} raised {cause} {where}.") from None
        try:
            number = math.nan if isinstance(value, str | bytes) else float(value)
        except (TypeError, ValueError, OverflowError, RuntimeError):
            number = math.nan
        if not math.isfinite(number):
            raise UsageError(
                f"The reward {self.name} returned {value!r:.100} {where}. It must return a "
                "finite number for any text."
            )
        return number

    def _function(self) -> Callable[[str, dict[str, Any]], Any]:
        try:
            module = execute(self.path, self.source)
        except Exception as error:
            raise UsageError(
                f"Cannot load {self.path}: {describe(error, str(self.path))}"
            ) from None
        functions = {name: each for name, each in vars(module).items() if callable(each)}
        if self.name not in functions:
            raise unknown(f"function in {self.path.name}", self.name, functions)
        return functions[self.name]

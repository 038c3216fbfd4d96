"""A user's function that scores a generated text."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from zobench.errors import UsageError, unknown
from zobench.user_code import UserCode, code_of, describe, fingerprint

WHOLE_ROW = "<row>"
"""The field under which readers give all of a row's columns, as a dictionary."""
OPTIONAL = "<none>"
"""As the last of the columns that may hold a field, it says that a row may lack them all."""


@dataclass(frozen=True)
class Reward:
    code: UserCode
    name: str

    @classmethod
    def named(cls, text: str, base_dir: Path) -> Self:
        location, _, name = text.rpartition(":")
        if not location.endswith(".py"):
            raise UsageError(
                f'reward must name a function, as in "rewards.py:score", not {text!r}.'
            )
        path = (base_dir / Path(location).expanduser()).resolve()
        try:
            found = cls(UserCode.read(path), name)
        except Exception as error:
            raise UsageError(
                f"Cannot load the reward's file {path}: {describe(error, str(path))}"
            ) from None
        found._function()
        return found

    @cached_property
    def fingerprint(self) -> str:
        helpers = (code_of(helper.source) for helper in self.code.helpers)
        return fingerprint(code_of(self.code.source), self.name.encode(), *helpers)

    def __call__(self, text: str, row: str) -> float:
        """``row`` is JSON, so that each call gets a dictionary of its own."""
        function = self._function()
        where = f"for the text {text[:100]!r} and the row {row[:300]}"
        try:
            value: Any = function(text, json.loads(row))
        except (Exception, SystemExit) as error:
            cause = describe(error, str(self.code.path))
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
        module = self.code.module()
        functions = {name: each for name, each in vars(module).items() if callable(each)}
        if self.name not in functions:
            raise unknown(f"function in {self.code.path.name}", self.name, functions)
        return functions[self.name]

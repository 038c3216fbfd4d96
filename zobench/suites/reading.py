"""Reading a suite: a chain of files that extend one another, then the command line's changes."""

import copy
import logging
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from zobench.errors import UsageError, unknown
from zobench.registry import split_variant
from zobench.suites import builtin_suites
from zobench.suites.keys import SHARED_HYPERPARAMETERS, Suite, ends_tuning
from zobench.tasks.text import read_text

log = logging.getLogger(__name__)
KeyTable = dict[str, Any]


@dataclass(frozen=True)
class ResolvedSuite:
    """A suite, and how it came about."""

    suite: Suite
    source: str
    """A built-in name, or a file's absolute path."""
    changes: KeyTable
    """What the caller set on top of the source."""
    customised: KeyTable
    """What the user's files and the caller set on top of the built-in suite."""
    listed_methods: list[Any]
    """Every method that a layer lists, even if a later one replaces the list."""
    built_in: KeyTable
    """The built-in suite that it starts from, if any."""

    def note_for(self, task: str) -> str:
        """A built-in suite's note is about its own model and tasks, not about a user's."""
        stock = self.built_in
        if "note" in self.customised or not stock:
            return self.suite.note
        is_stock = task in stock["tasks"] and task not in self.customised.get("task", {})
        return self.suite.note if is_stock and self.suite.model == stock.get("model", "") else ""


def load_suite(
    source: str | os.PathLike[str], changes: Mapping[str, Any] | None = None
) -> ResolvedSuite:
    """``changes`` has suite keys, or dotted ones such as ``conmezo.theta``."""
    source = _locate(os.fspath(source), Path())
    own = _nest(changes or {})
    map_paths(own, lambda path: _absolute(path, Path()), Path())
    merged: KeyTable = {}
    customised: KeyTable = {}
    built_in: KeyTable = {}
    layers = [*_layers(source, ()), (False, own)]
    for is_builtin, layer in layers:
        _apply(merged, layer)
        _merge(built_in if is_builtin else customised, layer)
    listed = [layer.get("methods") for _, layer in layers]
    try:
        suite = Suite.model_validate(merged)
    except ValidationError as invalid:
        raise UsageError(_describe(invalid)) from None
    suite._stock = frozenset(["methods", "train_size", *SHARED_HYPERPARAMETERS]) - customised.keys()
    return ResolvedSuite(suite, source, own, customised, listed, built_in)


def parse_assignments(assignments: Iterable[str]) -> KeyTable:
    """``key=value`` texts. A value is TOML if it can be, and text otherwise."""
    parsed = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise UsageError(
                f"--set takes key=value, as in --set batch_size=16, not {assignment!r}."
            )
        parsed[key] = _value(text)
    return parsed


def map_paths(layer: KeyTable, change: Callable[[str], str], base: Path) -> None:
    """Apply ``change`` to every value of a layer that is a path."""
    model = layer.get("model")
    may_be_folder = isinstance(model, str) and model not in ("", "pocket")
    if may_be_folder and (base / os.path.expanduser(layer["model"])).exists():
        layer["model"] = change(layer["model"])
    if isinstance(layer.get("data_dir"), str):
        layer["data_dir"] = change(layer["data_dir"])
    if isinstance(methods := layer.get("methods"), str | list):
        names = methods.split(",") if isinstance(methods, str) else methods
        layer["methods"] = [change(n.strip()) if ".py:" in str(n) else n for n in names]
        layer["methods"] = [n.strip() if isinstance(n, str) else n for n in layer["methods"] if n]
    for declaration in layer.get("task", {}).values():
        if isinstance(declaration, dict) and isinstance(declaration.get("reward"), str):
            declaration["reward"] = change(declaration["reward"])
        data = declaration.get("data") if isinstance(declaration, dict) else None
        if isinstance(data, dict) and "hub" not in data:
            data |= {
                k: change(data[k]) for k in ("train", "validation") if isinstance(data.get(k), str)
            }


def _value(text: str) -> Any:
    if text in ("True", "False"):
        return text == "True"
    # TOML has no form for 1., .5 or a bare list.
    if re.fullmatch(r"[+-]?(\d+\.|\.\d+)(e[+-]?\d+)?", text):
        return float(text)
    for attempt in (text, f"[{text.removeprefix('(').removesuffix(')')}]"):
        try:
            return tomllib.loads(f"value = {attempt}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            continue
    return text


def _absolute(path: str, base: Path) -> str:
    return os.path.abspath(base / os.path.expanduser(path))


def _named_in(suite_file: Path, value: str) -> str:
    """A path in a suite file. Code and other suite files may have been copied along with it."""
    path = _absolute(value, suite_file.parent)
    if named := re.fullmatch(r"(.*\.toml)|(.*\.py)(:.+)", path):
        file = Path(named[1] or named[2])
        beside = suite_file.with_name(file.name)
        if not file.exists() and beside.is_file() and beside != suite_file:
            log.warning("There is no %s, so %s uses the one beside it.", file, suite_file.name)
            return f"{beside}{named[3] or ''}"
    return path


def _locate(source: str, base: Path) -> str:
    if source in builtin_suites():
        return source
    path = _absolute(source, base)
    if os.path.isfile(path):
        return path
    if source.endswith(".toml") or os.sep in source:
        raise UsageError(f"There is no suite file {source}.")
    raise unknown("suite", source, builtin_suites())


def _layers(source: str, extended_by: tuple[str, ...]) -> list[tuple[bool, KeyTable]]:
    is_builtin = source in builtin_suites()
    path = builtin_suites()[source] if is_builtin else Path(source)
    if source in extended_by:
        raise UsageError(f"{path.name} extends itself. Name another suite in `extends`.")
    layer = _parse(path)
    parent = layer.pop("extends", None)
    layer = {
        "name": source if is_builtin else path.stem,
        "summary": "",
        **_nest(layer, f" in {path.name}"),
    }
    map_paths(layer, lambda value: _named_in(path, value), path.parent)
    if parent is None:
        if "kind" not in layer:
            raise UsageError(f'{path.name} needs a first line such as: extends = "roberta"')
        return [(is_builtin, layer)]
    if str(parent).endswith(".toml"):
        parent = _named_in(path, parent)
    parents = _layers(_locate(str(parent), path.parent), (*extended_by, source))
    return [*parents, (is_builtin, layer)]


def _parse(path: Path) -> KeyTable:
    text = read_text(path)
    # Text pasted from a web page brings no-break spaces, which TOML allows only inside strings.
    strings_or_space = (
        r"""(?s)("{3}.*?"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)|\xa0"""
    )
    try:
        return tomllib.loads(re.sub(strings_or_space, lambda found: found[1] or " ", text))
    except tomllib.TOMLDecodeError as error:
        hint = ' Use straight quotes: ".' if re.search("[“”‘’]", text) else ""
        raise UsageError(f"{path} is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise UsageError(f"{path} is nested too deeply. No key needs over five levels.") from None


def _nest(settings: Mapping[str, Any], where: str = "") -> KeyTable:
    """Dotted keys as tables. A table that is no suite key belongs to a method."""
    layer: KeyTable = {}
    for key, value in settings.items():
        names = _parts_of(key)
        if names[0] not in Suite.model_fields:
            if len(names) == 1 and not isinstance(value, Mapping):
                raise unknown(f"suite key{where}", key, Suite.model_fields)
            names.insert(0, "method")
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif isinstance(value, tuple | range):
            value = list(value)
        for name in reversed(names):
            value = {name: value}
        _merge(layer, value)
    for key in ("method", "task", "grid", "sweep", "tuning"):
        tables = layer.get(key, {})
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            hint = f" To choose {key}s, the key is {key}s." if key in ("method", "task") else ""
            raise UsageError(f"{key}{where} holds one table for each name: [{key}.NAME].{hint}")
    for method, table in layer.get("method", {}).items():
        tasks = table.get("task", {})
        if not isinstance(tasks, dict) or not all(isinstance(t, dict) for t in tasks.values()):
            raise UsageError(f"Settings for one task go under [method.{method}.task.NAME].")
    return layer


def _parts_of(key: str) -> list[str]:
    """A method's name may hold dots, as in ``ours-v1.2.lr`` or ``conmezo@theta=1.5.beta``."""
    table, name, rest = re.match(  # type: ignore[union-attr]
        r"((?:method|grid|sweep)\.)?(.*?)(\.task\..*|\.[^.]*)?$", key, re.DOTALL
    ).groups("")
    if not table and key.partition(".")[0] in Suite.model_fields:
        return key.split(".")
    return [*table.split(".")[:-1], name, *rest.split(".")[1:]]


def _apply(merged: KeyTable, layer: KeyTable) -> None:
    """Put a layer on top. What it sets in general replaces earlier, more specific values."""
    methods = merged.get("method", {})
    touched = set(layer.get("method", {}))
    # What is set for a method also reaches its variants.
    inherited = {
        name: [key for key in layer.get("method", {}).get(base, {}) if key != "task"]
        for name in methods
        if (base := split_variant(name)[0]) != name
    }
    touched |= {name for name, keys in inherited.items() if keys}
    for method, table in methods.items():
        shared = [key for key in SHARED_HYPERPARAMETERS if key in layer] + inherited.get(method, [])
        for key in shared:
            table.pop(key, None)
        for for_task in table.get("task", {}).values():
            for key in [*shared, *layer.get("method", {}).get(method, {})]:
                for_task.pop(key, None)
    for method, swept in merged.get("sweep", {}).items():
        for key in [
            *layer.keys() & set(SHARED_HYPERPARAMETERS),
            *layer.get("method", {}).get(method, {}),
        ]:
            swept.pop(key, None)
    if "budget" in layer or "steps" in layer:
        merged.pop("limit", None)
    if ends_tuning(merged, layer) or layer.keys() & set(SHARED_HYPERPARAMETERS):
        merged["tuned"], merged["tuning"] = [], {}
    for method, table in layer.get("method", {}).items():
        records = merged.get("tuning", {}).get(method, {})
        for task in table.get("task", {}) if table.keys() == {"task"} else list(records):
            records.pop(task, None)
    merged["tuned"] = [method for method in merged.get("tuned", []) if method not in touched]
    _merge(merged, layer)


def _merge(target: KeyTable, layer: Mapping[str, Any]) -> None:
    for key, value in layer.items():
        if isinstance(value, Mapping):
            if not isinstance(target.get(key), dict):
                target[key] = {}
            _merge(target[key], value)
        else:
            target[key] = copy.deepcopy(value)


def _describe(invalid: ValidationError) -> str:
    error = invalid.errors()[0]
    message = error["msg"].removeprefix("Value error, ")
    if not error["loc"]:
        return message
    key = ".".join(
        map(str, error["loc"][: 3 if error["loc"][0] in ("grid", "sweep", "tuning") else 1])
    )
    if error["loc"][0] == "tuning":
        return f"[{key}] is not as `zobench tune` writes it ({message}). Remove it, or tune again."
    if error["type"] == "missing":
        return f'The suite has no {key}. Set it, or start from a built-in one: extends = "roberta".'
    if key == "device":
        message = "Input should be auto, cpu, cuda or cuda:N"
    return f"{key} cannot be {error['input']!r}: {message.removeprefix('Input ')}."

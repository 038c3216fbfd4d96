"""A user's Python file, as for a method or a reward, with the user's modules that it imports."""

import ast
import builtins
import functools
import hashlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, Self

# Results record the versions of these, even where they are installed from a checkout.
_LIBRARIES = {"zobench", "torch", "transformers", "peft", "triton", "numpy", "numba"}


class Helper(NamedTuple):
    name: str
    path: Path
    """A folder, for a package without an ``__init__.py``."""
    source: bytes


@dataclass(frozen=True)
class UserCode:
    """It holds the files' content, so that a worker runs what was planned even if they change."""

    path: Path
    source: bytes
    helpers: tuple[Helper, ...]

    @classmethod
    def read(cls, path: Path) -> Self:
        source = path.read_bytes()
        cls(path, source, helpers_of(path)).module()  # it may add a folder to sys.path
        return cls(path, source, helpers_of(path))

    def module(self) -> ModuleType:
        """It gets copies of its helpers, so two files may each have their own ``utils.py``."""
        if getattr(sys.modules.get(self._name), "__user_code__", None) != self:
            self.forget()
            if str(self.path.parent) not in sys.path:  # for what it imports by a computed name
                sys.path.append(str(self.path.parent))
            self._execute(self._name, self.path, self.source).__user_code__ = self  # type: ignore[attr-defined]
        return sys.modules[self._name]

    def forget(self) -> None:
        """Drop whatever its modules and classes have kept. The next use executes them again."""
        for name in [name for name in sys.modules if name.partition(".")[0] == self._name]:
            del sys.modules[name]

    @functools.cached_property
    def _name(self) -> str:
        return f"zobench_plugin_{fingerprint(self.source, *(h.source for h in self.helpers))}"

    def _execute(self, name: str, path: Path, source: bytes) -> ModuleType:
        module = sys.modules[name] = ModuleType(name)
        module.__file__, module.__package__ = str(path), name.rpartition(".")[0]
        if path.is_dir() or path.name == "__init__.py":
            module.__path__, module.__package__ = (
                [str(path if path.is_dir() else path.parent)],
                name,
            )
        if self.helpers:
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        return module

    def _import(
        self, name: str, scope: Any = None, _: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        if level:
            name = importlib.util.resolve_name("." * level + name, scope["__package__"])
            name = name.removeprefix(f"{self._name}.")
        for each in _with_parents(name, fromlist or ()):
            helper = next((helper for helper in self.helpers if helper.name == each), None)
            if helper and (private := f"{self._name}.{each}") not in sys.modules:
                module = self._execute(private, helper.path, helper.source)
                if "." in each:
                    parent, _, child = private.rpartition(".")
                    setattr(sys.modules[parent], child, module)
        if f"{self._name}.{name}" not in sys.modules:
            return __import__(name, scope, None, fromlist)
        return sys.modules[f"{self._name}.{name if fromlist else name.partition('.')[0]}"]


def helpers_of(path: Path, package: str = "") -> tuple[Helper, ...]:
    """The modules outside Python's installation that a file imports, directly or through others."""
    found: dict[str, Helper] = {}
    waiting = [(path.read_bytes(), package)]
    while waiting:
        for name in _imported_by(*waiting.pop()):
            if name not in found and (file := _locate(name, path.parent)):
                found[name] = Helper(name, file, b"" if file.is_dir() else file.read_bytes())
                is_package = file.name == "__init__.py"
                waiting.append(
                    (found[name].source, name if is_package else name.rpartition(".")[0])
                )
    return tuple(sorted(found.values()))


def _imported_by(source: bytes, package: str) -> Iterator[str]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # executing it will say so
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (each for alias in names for each in _with_parents(alias.name))
            case ast.ImportFrom(module, names, level) if package or not level:
                name = importlib.util.resolve_name("." * level + (module or ""), package)
                yield from _with_parents(name, [alias.name for alias in names])
            case ast.Call(func, [ast.Constant(str(name)), *_]) if "import" in ast.unparse(func):
                yield from _with_parents(name)


def _with_parents(name: str, children: Any = ()) -> list[str]:
    parts = name.split(".")
    parents = [".".join(parts[:count]) for count in range(1, len(parts) + 1)]
    return parents + [f"{name}.{child}" for child in children]


def _locate(name: str, beside: Path) -> Path | None:
    """As for a script, modules beside the file are found, but they hide nothing installed."""
    top, *inner = name.split(".")
    if top in _LIBRARIES or top in sys.stdlib_module_names or not top.isidentifier():
        return None
    specs = (each.find_spec(top, None) for each in sys.meta_path)
    on_path = _place(next(filter(None, specs), None))
    if on_path and {"site-packages", "dist-packages"} & set(on_path.parts):
        return None
    if not (place := _place(PathFinder.find_spec(top, [str(beside)])) or on_path):
        return None
    stem = place.joinpath(*inner)
    files = (stem / "__init__.py", stem.with_name(f"{stem.name}.py"))
    return next((file for file in files if file.is_file()), stem if stem.is_dir() else None)


def _place(spec: ModuleSpec | None) -> Path | None:
    """A package's folder, or a module's file without its extension."""
    if spec and spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations)))
    return Path(spec.origin).with_suffix("") if spec and spec.origin else None


def fingerprint(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def code_of(source: bytes) -> bytes:
    """Without comments, docstrings or layout."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # a compiled module
        return source
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [statement for statement in body if not _is_docstring(statement)]
    return ast.unparse(tree).encode(errors="backslashreplace")


def _is_docstring(statement: ast.AST) -> bool:
    value = statement.value if isinstance(statement, ast.Expr) else None
    return isinstance(value, ast.Constant) and isinstance(value.value, str)


def describe(error: BaseException, file: str) -> str:
    """An error in one line, with the last line of ``file`` that led to it."""
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")

"""Running a user's Python file, as for a method or a reward."""

import ast
import hashlib
import sys
import traceback
import types
from pathlib import Path


def code_of(source: bytes) -> bytes:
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


def execute(path: Path, source: bytes) -> types.ModuleType:
    name = f"zobench_plugin_{hashlib.sha256(source).hexdigest()[:16]}"
    known = getattr(sys.modules.get(name), "__file__", None)
    if known is None or (known != str(path) and not Path(known).exists()):  # new, or moved
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        # As for a script, modules beside the file can be imported.
        sys.path.append(str(path.parent))
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def describe(error: BaseException, file: str) -> str:
    """An error in one line, with the last line of ``file`` that led to it."""
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")

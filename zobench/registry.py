"""Finding methods by name: built in, registered by another package, or in a user's file.

Listing them imports neither torch nor any method.
"""

from __future__ import annotations

import hashlib
import importlib
import inspect
import re
import sys
import traceback
import types
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zobench.errors import UsageError, unknown

if TYPE_CHECKING:
    from zobench.estimators.base import ZOEstimator

ENTRY_POINT_GROUP = "zobench.methods"

# name: (module in zobench.estimators, class, summary)
BUILT_IN = {
    "conmezo": ("conmezo", "ConMeZO", "Directions from a cone around the momentum"),
    "mezo": ("mezo", "MeZO", "Two-point estimate along Gaussian noise"),
    "mezo-momentum": ("mezo_momentum", "MeZOMomentum", "MeZO with averaged momentum"),
    "hizoo": ("hizoo", "HiZOO", "Preconditioned by a diagonal curvature estimate"),
    "lozo": ("lozo", "LOZO", "Low-rank directions"),
    "lozo-m": ("lozo_momentum", "LOZOMomentum", "LOZO with low-rank momentum"),
    "mezo-svrg": ("mezo_svrg", "MeZOSVRG", "Variance reduced by a large-batch anchor"),
    "zo-adamm": ("zo_adamm", "ZOAdaMM", "Adam on MeZO's estimate"),
    "fzoo": ("fzoo", "FZOO", "One-sided ±1 probes, normalised by their spread"),
    "subzero": ("subzero", "SubZero", "Directions in random orthonormal subspaces"),
    "zo-muon": ("zo_muon", "ZOMuon", "Orthogonalised estimate in a subspace"),
    "sparse-mezo": ("sparse_mezo", "SparseMeZO", "MeZO on the small weights only"),
    "sign-mezo": ("sign_mezo", "SignMeZO", "MeZO with the sign of the slope"),
    "mezo-multi": ("mezo_multi", "MultiQueryMeZO", "MeZO averaged over several directions"),
    "cone-adamm": ("cone_adamm", "ConeAdaMM", "Adam scaling on cone directions (experimental)"),
    "cone-lozo": ("cone_lozo", "ConeLOZO", "The cone inside LOZO's factor (experimental)"),
}
FIRST_ORDER = {
    "adamw": ("first_order", "AdamW", "First-order reference"),
    "sgd": ("first_order", "SGD", "First-order reference"),
}


@dataclass(frozen=True)
class Method:
    """A method as a worker can find it again."""

    name: str
    target: str
    """``module:Class``, or ``file.py:Class`` together with ``source``."""
    fingerprint: str = ""
    source: bytes | None = None
    """A plugin file's content, so that a worker runs what was planned even if the file changes."""

    @property
    def first_order(self) -> bool:
        return self.name in FIRST_ORDER

    @property
    def argument(self) -> str:
        """What names this method in ``--methods``, without a folder."""
        return Path(self.target).name if self.source is not None else self.name

    def load(self) -> Any:
        location, _, attribute = self.target.rpartition(":")
        try:
            if self.source is None:
                module = importlib.import_module(location)
            else:
                module = _execute(Path(location), self.source)
        except Exception as error:
            raise UsageError(f"Cannot load {location}: {describe(error, location)}") from error
        if not hasattr(module, attribute):
            classes = [name for name, value in vars(module).items() if inspect.isclass(value)]
            raise unknown(f"class in {location}", attribute, classes)
        return getattr(module, attribute)


def available() -> dict[str, str]:
    """The name and summary of every method that can be asked for by name."""
    ours = {name: entry[2] for name, entry in (BUILT_IN | FIRST_ORDER).items()}
    others = entry_points(group=ENTRY_POINT_GROUP)
    return ours | {e.name: f"Plugin {e.value}" for e in others if e.name not in ours}


def find(text: str, base_dir: Path = Path()) -> Method:
    """The method that ``text`` names: a name, or ``path/to/file.py:Class``."""
    if text.endswith(".py"):
        raise UsageError(f"Name the class as well: {text}:MyMethod.")
    if ".py:" in text:
        return _from_file(text, base_dir)
    name = text.lower()
    if name in BUILT_IN | FIRST_ORDER:
        module, attribute, _ = (BUILT_IN | FIRST_ORDER)[name]
        package = "training" if name in FIRST_ORDER else "estimators"
        return Method(name, f"zobench.{package}.{module}:{attribute}")
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=text):
        estimator = _require_estimator(Method(text, entry.value))
        return Method(text, entry.value, _hash_sources(estimator))
    raise unknown("method", text, available())


def find_all(texts: Iterable[str], base_dir: Path = Path()) -> list[Method]:
    """Like `find`. ``all`` stands for every zeroth-order method that has a name."""
    everything = [name for name in available() if name not in FIRST_ORDER]
    found: dict[str, Method] = {}
    for text in texts:
        for method in (find(one, base_dir) for one in (everything if text == "all" else [text])):
            if found.setdefault(method.name, method) != method:
                raise UsageError(
                    f"Two methods are called {method.name!r}. Give one class another `name`."
                )
    return list(found.values())


def create(name: str, params: Iterable[Any], **hyperparameters: Any) -> ZOEstimator:
    """Build the estimator that ``name`` names."""
    method = find(name)
    if method.first_order:
        raise UsageError(f"{name} is a first-order row of the harness; use torch.optim instead.")
    return method.load()(params, **hyperparameters)


def _from_file(text: str, base_dir: Path) -> Method:
    location, _, attribute = text.rpartition(":")
    path = (base_dir / Path(location).expanduser()).resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read the method file {location}: {error.strerror}.") from error
    target = f"{path}:{attribute}"
    estimator = _require_estimator(Method(attribute, target, source=source))
    name = (
        vars(estimator).get("name") or re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "-", attribute).lower()
    )
    if name in BUILT_IN | FIRST_ORDER:
        raise UsageError(f'{text} is called {name!r}, like a built-in. Set `name = "my-{name}"`.')
    return Method(name, target, _hash_sources(estimator, source + attribute.encode()), source)


def _require_estimator(method: Method) -> type:
    from zobench.estimators.base import ZOEstimator

    estimator = method.load()
    if not (inspect.isclass(estimator) and issubclass(estimator, ZOEstimator)):
        raise UsageError(f"{method.target} must be a subclass of zobench.ZOEstimator.")
    return estimator


def _hash_sources(estimator: type, extra: bytes = b"") -> str:
    """A hash of the outside modules that define the class and its bases."""
    digest = hashlib.sha256(extra)
    for base in estimator.__mro__:
        file = getattr(sys.modules.get(base.__module__), "__file__", None)
        if file and base.__module__.partition(".")[0] not in ("zobench", "torch", "typing", "abc"):
            digest.update(Path(file).read_bytes())
    return digest.hexdigest()[:16]


def _execute(path: Path, source: bytes) -> types.ModuleType:
    name = f"zobench_plugin_{hashlib.sha256(source).hexdigest()[:16]}"
    if name not in sys.modules:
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

"""Finding methods by name: built in, registered by another package, or in a user's file.

Listing them imports neither torch nor any method.
"""

from __future__ import annotations

import ast
import functools
import importlib
import inspect
import json
import math
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zobench.errors import UsageError, unknown
from zobench.estimators import validation
from zobench.user_code import UserCode, code_of, describe, fingerprint, helpers_of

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
    "es": ("es", "ES", "Evolution strategies: a population, weighted by its losses"),
    "loren": ("loren", "LOREN", "A population with momentum and a learned covariance"),
    "r-adazo": ("r_adazo", "RAdaZO", "Adam scaling by the momentum's own second moment"),
    "agzo": ("agzo", "AGZO", "Directions from each linear layer's inputs"),
    "mezo-block": ("mezo_block", "BlockMeZO", "MeZO along one layer a step"),
    "wizo": ("wizo", "WIZO", "A probe for each example, along its whitened inputs (our own)"),
    "eggroll": ("eggroll", "EGGROLL", "A random low-rank probe for each example"),
    "grzo": ("grzo", "GRZO", "One dense probe, with other signs for each example"),
    "cone-adamm": ("cone_adamm", "ConeAdaMM", "Adam scaling on cone directions (experimental)"),
    "cone-lozo": ("cone_lozo", "ConeLOZO", "The cone inside LOZO's factor (experimental)"),
}
FIRST_ORDER = {
    "adamw": ("first_order", "AdamW", "First-order reference"),
    "sgd": ("first_order", "SGD", "First-order reference"),
}
_MODULES = {module for module, _, _ in BUILT_IN.values()}
ROW_KEYS = (
    *("batch_size", "trainable", "train_patterns", "prefix_length"),
    *("lora_rank", "lora_alpha", "lora_targets"),
)
"""The suite keys that one method may set for itself, as in ``mezo@batch_size=4``."""
_RESERVED = ("all", "zero-shot")


@dataclass(frozen=True)
class Method:
    """A method as a worker can find it again."""

    name: str
    target: str
    """``module:Class``, or ``file.py:Class`` together with ``code``."""
    fingerprint: str = ""
    """A hash of a plugin's code, and of the user's modules that it imports."""
    code: UserCode | None = None
    earlier_fingerprints: tuple[str, ...] = ()
    """Those by which earlier releases knew it."""
    given: type | None = None
    """The class itself, for a method that stays in this process."""

    @property
    def base(self) -> str:
        """The name without the settings that make it a variant."""
        return split_variant(self.name)[0]

    @property
    def fixed(self) -> dict[str, Any]:
        """What a variant sets, and no tuning changes."""
        return split_variant(self.name)[1]

    @property
    def first_order(self) -> bool:
        return self.base in FIRST_ORDER

    @property
    def needs_linear_layers(self) -> bool:
        is_ours = self.base in BUILT_IN
        kind = (
            declared_in(BUILT_IN[self.base][0])[BUILT_IN[self.base][1]] if is_ours else self.load()
        )
        return getattr(kind, "needs_linear_layers", False)

    @property
    def own_defaults(self) -> set[str]:
        """What it has defaults for. Those in a torch optimizer's signature say nothing of units."""
        return set() if hasattr(kind := self.load(), "arguments") else set(kind.options)

    @property
    def argument(self) -> str:
        """What names this method in ``--methods``, without a folder."""
        base = Path(self.target).name if self.code else self.base
        return variant_name(base, self.fixed)

    def row_keys(self, hyperparameters: Mapping[str, Any]) -> dict[str, Any]:
        """Those of its settings that are suite keys, and not arguments of its own."""
        if not (found := {key: hyperparameters[key] for key in ROW_KEYS if key in hyperparameters}):
            return found
        return {key: value for key, value in found.items() if not takes(self.load(), key)}

    def load(self) -> Any:
        """The class, which for an ordinary torch optimizer is wrapped as an estimator."""
        found = self.given or self._find_class()
        if self.target.startswith("zobench.training."):
            return found
        return as_estimator(found, self.target)

    def build(self, named: Mapping[str, Any], seed: int, hyperparameters: Mapping[str, Any]) -> Any:
        """An optimizer of these tensors. A plugin gets seeded global generators of its own."""
        from zobench.estimators.adapter import TorchOptimizerAdapter
        from zobench.estimators.core.generators import PrivateGenerators

        kind, hyperparameters = self.load(), {**hyperparameters, **self.fixed}
        if self.first_order:
            return kind(list(named.values()), seed=seed, **hyperparameters)
        decay_steps = 0 if takes(kind, "decay_steps") else hyperparameters.pop("decay_steps", 0)
        if type(decay_steps) is not int or decay_steps < 0:
            raise UsageError(
                f"decay_steps must be a whole number of 0 or more, not {decay_steps!r}."
            )
        # An estimator's own constructor may expect bare tensors.
        params = list(named.items() if issubclass(kind, TorchOptimizerAdapter) else named.values())
        if self.fingerprint:
            generators = PrivateGenerators(seed, {tensor.device for tensor in named.values()})
            with generators.in_use():
                optimizer = kind(params, seed=seed, **hyperparameters)
            optimizer.private_generators = generators
        else:
            optimizer = kind(params, seed=seed, **hyperparameters)
        optimizer.name_parameters(named.items())
        optimizer.rate_ends_at = decay_steps
        return optimizer

    def _find_class(self) -> Any:
        location, _, attribute = self.target.rpartition(":")
        try:
            module = self.code.module() if self.code else importlib.import_module(location)
        except Exception as error:
            raise UsageError(f"Cannot load {location}: {describe(error, location)}") from error
        if not hasattr(module, attribute):
            classes = [name for name, value in vars(module).items() if inspect.isclass(value)]
            raise unknown(f"class in {location}", attribute, classes)
        return getattr(module, attribute)


def takes(kind: Any, name: str) -> bool:
    """Whether the class itself has this argument. If not, the harness may give it a meaning."""
    return name in (
        *kind.options,
        *getattr(kind, "arguments", ()),
        *inspect.signature(kind).parameters,
    )


def available() -> dict[str, str]:
    """The name and summary of every method that can be asked for by name."""
    ours = {name: entry[2] for name, entry in (BUILT_IN | FIRST_ORDER).items()}
    others = entry_points(group=ENTRY_POINT_GROUP)
    return ours | {e.name: f"Plugin {e.value}" for e in others if e.name not in ours}


def find(text: str, base_dir: Path = Path()) -> Method:
    """The method that ``text`` names: a name or ``file.py:Class``, and any ``@key=value``."""
    base, fixed = split_variant(text)
    if fixed:
        method = find(base, base_dir)
        return replace(method, name=variant_name(method.name, fixed))
    if "@" in text.rpartition(".py:")[2] and not text.endswith(".py"):
        raise UsageError(f"Cannot read the variant {text!r}. Write it like conmezo@theta=1.5.")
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
        return _with_fingerprints(Method(text, entry.value))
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


def check_arguments(name: str, given: Mapping[str, Any]) -> None:
    """Refuse what a built-in method's constructor would, without waiting for torch."""
    module, attribute, _ = BUILT_IN[name]
    method = declared_in(module)[attribute]
    known = [*method.options, *validation.COMMON_RULES, "decay_steps", "process_group", *ROW_KEYS]
    for key in given.keys() - set(known):
        raise unknown(f"{attribute} argument", key, known)
    validation.check(attribute, given, validation.COMMON_RULES | method.rules)


@functools.cache
def declared_in(module: str) -> dict[str, Any]:
    """A built-in method's file, executed without torch: enough for its class attributes."""
    base = type("Declared", (), {"options": {}, "rules": {}})
    names = vars(validation) | {"ZOEstimator": base, "OneSidedEstimator": base}
    tree = ast.parse((Path(__file__).with_name("estimators") / f"{module}.py").read_bytes())
    for node in list(tree.body):
        imported = (
            ast.unparse(node).split()[1] if isinstance(node, ast.Import | ast.ImportFrom) else ""
        )
        if imported.startswith(("torch", "zobench")):
            tree.body.remove(node)
        if (other := imported.removeprefix("zobench.estimators.")) in _MODULES:
            names |= declared_in(other)
    exec(compile(tree, module, "exec"), names)  # like this file, with annotations left as text
    return names


def of_class(given: type) -> Method:
    name = getattr(given, "__name__", repr(given))
    is_ours = as_estimator(given, name).__module__.startswith("zobench.estimators.")
    return Method(name, name, "" if is_ours else "unhashed", given=given)


def create(name: str, params: Iterable[Any], **hyperparameters: Any) -> ZOEstimator:
    """Build the estimator that ``name`` names."""
    method = find(name)
    if method.first_order:
        raise UsageError(f"{name} is a first-order row of the harness; use torch.optim instead.")
    return method.load()(params, **hyperparameters | method.fixed)


def _from_file(text: str, base_dir: Path) -> Method:
    location, _, attribute = text.rpartition(":")
    path = (base_dir / Path(location).expanduser()).resolve()
    if not path.is_file():
        raise UsageError(f"Cannot read the method file {location}: there is no such file.")
    try:
        method = Method(attribute, f"{path}:{attribute}", code=UserCode.read(path))
    except Exception as error:
        raise UsageError(f"Cannot load {path}: {describe(error, str(path))}") from error
    spelled = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "-", attribute).lower()
    _check_name(name := vars(method.load()).get("name") or spelled, text)
    return _with_fingerprints(replace(method, name=name))


def _check_name(name: Any, text: str) -> None:
    """It must work in flags, suite files, tables and file names."""
    if not (isinstance(name, str) and re.fullmatch(r"[^\s@,=.:/\\][^@,=:/\\]{0,59}", name)) or (
        not name.isprintable() or name != name.strip() or name.lower() in _RESERVED
    ):
        raise UsageError(
            f"{text} cannot be called {name!r}. Set `name` to up to 60 printable characters, "
            f"without @ , = : or a slash, and other than {', '.join(_RESERVED)}."
        )
    if re.sub("[+ ]", "-", name.lower()) in {*BUILT_IN, *FIRST_ORDER, "multi-query-mezo"}:
        raise UsageError(f'{text} is called {name!r}, like a built-in. Set `name = "my-{name}"`.')


def as_estimator(found: Any, label: str) -> Any:
    import torch

    from zobench.estimators.adapter import ported
    from zobench.estimators.base import ZOEstimator

    if not (inspect.isclass(found) and issubclass(found, torch.optim.Optimizer)):
        raise UsageError(
            f"{label} must be a subclass of zobench.ZOEstimator or of torch.optim.Optimizer."
        )
    return found if issubclass(found, ZOEstimator) else ported(found)  # type: ignore[arg-type]


def _with_fingerprints(method: Method) -> Method:
    """They cover the outside modules that define the class and its bases, and their helpers."""
    estimator, code = method.load(), method.code
    modules = [
        module
        for base in getattr(estimator, "optimizer_class", estimator).__mro__
        if base.__module__.partition(".")[0] not in ("zobench", "torch", "typing", "abc")
        if hasattr(module := sys.modules.get(base.__module__), "__file__")
    ]
    files = [(Path(vars(module)["__file__"]), vars(module)["__package__"]) for module in modules]
    helpers = code.helpers if code else [each for file in files for each in helpers_of(*file)]
    source, attribute = (code.source, method.target.rpartition(":")[2]) if code else (b"", "")
    texts = [path.read_bytes() for path, _ in files]
    # Format 1 hashed the whole text. Like formats 2 and 3, it left out the helpers.
    whole, bare = (
        [form(source), attribute.encode(), *map(form, texts)] for form in (bytes, code_of)
    )
    return replace(
        method,
        fingerprint=fingerprint(*bare, *(code_of(helper.source) for helper in helpers)),
        earlier_fingerprints=(fingerprint(*bare), fingerprint(*whole)),
    )


def split_variant(text: str) -> tuple[str, dict[str, Any]]:
    """``conmezo@theta=1.5@beta=0.9`` as the method and its settings."""
    if not (match := re.fullmatch(r"(.+?)((?:@\w+=[^@=/]+)+)", text)):
        return text, {}
    pairs = (setting.split("=") for setting in match[2].split("@")[1:])
    return match[1], {key: _setting(value.strip()) for key, value in pairs}


def variant_name(base: str, fixed: Mapping[str, Any]) -> str:
    """One spelling for equal settings."""
    spelled = {k: v if isinstance(v, str) else json.dumps(v) for k, v in fixed.items()}
    return "@".join([base, *(f"{key}={spelled[key]}" for key in sorted(spelled))])


def _setting(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number if math.isfinite(number) else text

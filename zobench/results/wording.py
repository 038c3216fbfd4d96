"""How names, numbers and settings are spelled in tables and figures."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from zobench.results.measure import ABSENT
from zobench.results.run import canonical, group_by
from zobench.results.schema import RunInfo

METHODS = {
    **{"conmezo": "ConMeZO", "mezo": "MeZO", "mezo-momentum": "MeZO+Momentum", "hizoo": "HiZOO"},
    **{"lozo": "LOZO", "lozo-m": "LOZO-M", "mezo-svrg": "MeZO-SVRG", "zo-adamm": "ZO-AdaMM"},
    **{"fzoo": "FZOO", "subzero": "SubZero", "zo-muon": "ZO-Muon", "sparse-mezo": "Sparse MeZO"},
    **{"sign-mezo": "Sign-MeZO", "mezo-multi": "Multi-query MeZO", "cone-adamm": "Cone-AdaMM"},
    **{"cone-lozo": "Cone-LOZO", "es": "ES", "adamw": "AdamW", "sgd": "SGD"},
    **{"loren": "LOREN", "r-adazo": "R-AdaZO", "agzo": "AGZO", "mezo-block": "Block MeZO"},
    **{"wizo": "WIZO", "eggroll": "EGGROLL", "grzo": "GRZO"},
}
TASKS = {
    **{"sst2": "SST-2", "sst5": "SST-5", "boolq": "BoolQ", "wic": "WiC", "multirc": "MultiRC"},
    **{"record": "ReCoRD", "squad": "SQuAD"},
    **{name: name.upper() for name in ("snli", "mnli", "rte", "trec", "drop", "copa", "cb", "wsc")},
}


def amount(value: float) -> str:
    """A cost: whole numbers in full, small ones to three digits."""
    if not math.isfinite(value):
        return ABSENT
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def span(values: Iterable[float]) -> str:
    """The least and the greatest, or the only one."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(map(amount, (ordered[0], ordered[-1]))))


def sample_sizes(infos: Iterable[RunInfo]) -> str:
    """Each task's train, dev and test rows over its seeds. Empty if no run has counted them."""
    spelled = {}
    for task, own in group_by((i for i in infos if i.train_rows), lambda i: i.task).items():
        sizes = [(info.train_rows, info.dev_rows, info.test_rows) for info in own]
        spelled[task] = "/".join(map(span, zip(*sizes, strict=True)))
    if len(set(spelled.values())) == 1:
        return next(iter(spelled.values()))
    return "; ".join(f"{task} {sizes}" for task, sizes in spelled.items())


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(items: Iterable[str], most: int = 6, separator: str = ", ") -> str:
    distinct = list(dict.fromkeys(items))
    rest = f" and {len(distinct) - most:,} more" if len(distinct) > most else ""
    return separator.join(distinct[:most]) + rest


def setting(value: Any) -> str:
    if value is None:
        return "unset"
    if isinstance(value, float) and float(f"{value:g}") == value:
        return f"{value:g}"
    return value if isinstance(value, str) else canonical(value)


def settings(values: Mapping[str, Any], keys: Iterable[str]) -> str:
    return ", ".join(f"{key}={setting(values.get(key))}" for key in keys)


def differing_keys(mappings: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = sorted({key for mapping in mappings for key in mapping})

    def spellings(key: str) -> set[str | None]:
        return {canonical(mapping[key]) if key in mapping else None for mapping in mappings}

    return [key for key in keys if len(spellings(key)) > 1]


def one_line(text: str) -> str:
    """Without line breaks, terminal escapes or other characters that do not print."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


@dataclass(frozen=True)
class Names:
    renamed: Mapping[str, str] = field(default_factory=dict)
    """By method, task or row label."""
    proper: bool = False
    """Otherwise the rest are spelled as on the command line."""

    def method(self, name: str) -> str:
        base, at, settings = name.partition("@")
        proper = METHODS.get(base, base) + at + settings
        return self.renamed.get(name, proper if self.proper else name)

    def task(self, name: str) -> str:
        return self.renamed.get(name, TASKS.get(name, name) if self.proper else name)

    def row(self, label: str, method: str) -> str:
        return self.renamed.get(label, self.method(method) + label.removeprefix(method))

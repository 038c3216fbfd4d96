"""What methods and tasks are called in print."""

from collections.abc import Mapping
from dataclasses import dataclass, field

METHODS = {
    **{"conmezo": "ConMeZO", "mezo": "MeZO", "mezo-momentum": "MeZO+Momentum", "hizoo": "HiZOO"},
    **{"lozo": "LOZO", "lozo-m": "LOZO-M", "mezo-svrg": "MeZO-SVRG", "zo-adamm": "ZO-AdaMM"},
    **{"fzoo": "FZOO", "subzero": "SubZero", "zo-muon": "ZO-Muon", "sparse-mezo": "Sparse MeZO"},
    **{"sign-mezo": "Sign-MeZO", "mezo-multi": "Multi-query MeZO", "cone-adamm": "Cone-AdaMM"},
    **{"cone-lozo": "Cone-LOZO", "es": "ES", "adamw": "AdamW", "sgd": "SGD"},
    **{"loren": "LOREN", "r-adazo": "R-AdaZO", "agzo": "AGZO", "mezo-block": "Block MeZO"},
}
TASKS = {
    **{"sst2": "SST-2", "sst5": "SST-5", "boolq": "BoolQ", "wic": "WiC", "multirc": "MultiRC"},
    **{"record": "ReCoRD", "squad": "SQuAD"},
    **{name: name.upper() for name in ("snli", "mnli", "rte", "trec", "drop", "copa", "cb", "wsc")},
}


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

"""One colour for each method, the same in every figure."""

import zlib
from collections.abc import Iterable
from typing import Any

# Okabe and Ito's colours for the eight core methods and Paul Tol's for the others. No palette
# has eighteen colours that everyone can tell apart, so each also has a marker and a dash pattern.
_BUILT_IN = {
    "mezo": ("#000000", "o", "-"),
    "conmezo": ("#0072B2", "s", "-"),
    "mezo-momentum": ("#E69F00", "^", "-"),
    "hizoo": ("#009E73", "D", "-"),
    "lozo": ("#CC79A7", "v", "-"),
    "lozo-m": ("#882255", "P", "-"),
    "mezo-svrg": ("#56B4E9", ">", "-"),
    "zo-adamm": ("#D55E00", "p", "-"),
    "adamw": ("#777777", "*", ":"),
    "sgd": ("#AAAAAA", "d", ":"),
    "fzoo": ("#332288", "<", "--"),
    "subzero": ("#44AA99", "p", "--"),
    "zo-muon": ("#999933", "h", "--"),
    "sparse-mezo": ("#CC6677", "s", "--"),
    "sign-mezo": ("#117733", "^", "--"),
    "mezo-multi": ("#AA4499", "o", "--"),
    "cone-adamm": ("#997700", "D", "--"),
    "cone-lozo": ("#6699CC", "v", "--"),
}
_SPARE = ("#EE3377", "#009988", "#EE7733", "#004488", "#DDAA33", "#994455", "#33BBEE", "#225555")
_MARKERS = "os^Dv<>Pdph"
_DASHES = ("-", "--", "-.", ":")


class Palette:
    def __init__(self, methods: Iterable[str]) -> None:
        self._styles = dict(_BUILT_IN)
        taken: list[int] = []
        for method in sorted(set(methods) - _BUILT_IN.keys()):
            # By name, so that a plugin keeps its colour from report to report unless it is taken.
            slot = zlib.crc32(method.encode()) % len(_SPARE)
            while slot in taken:
                slot += 1
            taken.append(slot)
            self._styles[method] = _SPARE[slot % len(_SPARE)], _MARKERS[slot % len(_MARKERS)], "-."

    def style(self, method: str, variant: int = 0) -> dict[str, Any]:
        """Keywords for ``plot``. Further settings of a method keep its colour and nothing else."""
        colour, marker, dashes = self._styles[method]
        if variant:
            marker = _MARKERS[(_MARKERS.find(marker) + variant) % len(_MARKERS)]
            dashes = _DASHES[(_DASHES.index(dashes) + variant) % len(_DASHES)]
        return {"color": colour, "marker": marker, "linestyle": dashes}

"""One colour for each method, the same in every figure."""

import zlib
from collections.abc import Iterable
from typing import Any

from zobench.results.analysis.leaderboard import MethodRow
from zobench.results.run import group_by

Styles = dict[MethodRow, dict[str, Any]]

# Okabe and Ito's colours for the eight core methods and Paul Tol's for the others. No palette
# has so many colours that everyone can tell apart, so each also has a marker and a dash pattern.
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
    "es": ("#661100", "X", "--"),
    "loren": ("#888800", "P", "-."),
    "r-adazo": ("#BB5566", "p", "-."),
    "agzo": ("#228833", "<", "-."),
    "mezo-block": ("#555555", "s", "-."),
    "wizo": ("#00A0A0", "*", "-"),
    "eggroll": ("#CCAA00", "o", "-."),
    "grzo": ("#AA3377", "D", "-."),
    "cone-adamm": ("#997700", "D", "--"),
    "cone-lozo": ("#6699CC", "v", "--"),
}
# For the user's methods: all bright, and none near MeZO's black or ConMeZO's blue.
_SPARE = ("#FF1F8F", "#9B30FF", "#F01414", "#6FBF00", "#E020E0", "#FF6F61", "#00C853", "#FF8000")
# For many settings of one method, in their order.
_SEQUENCE = ("#440154", "#46327E", "#365C8D", "#277F8E", "#1FA187", "#4AC16D", "#A0DA39", "#D8B800")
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
            self._styles[method] = _SPARE[slot % len(_SPARE)], _MARKERS[slot % len(_MARKERS)], "-"

    def style(self, method: str, variant: int = 0) -> dict[str, Any]:
        """Keywords for ``plot``. Further settings of a method keep its colour and nothing else."""
        colour, marker, dashes = self._styles[method]
        if variant:
            marker = _MARKERS[(_MARKERS.find(marker) + variant) % len(_MARKERS)]
            dashes = _DASHES[(_DASHES.index(dashes) + variant) % len(_DASHES)]
        weight = {"linewidth": 1.2} if method in _BUILT_IN else {"linewidth": 2.6, "zorder": 4}
        return {"color": colour, "marker": marker, "linestyle": dashes, **weight}

    def styles(self, rows: Iterable[MethodRow]) -> Styles:
        found = {}
        for method, own in group_by(rows, lambda row: row.method).items():
            for variant, row in enumerate(sorted(own, key=lambda row: row.plain_label)):
                found[row] = self.style(method, variant)
                if len(own) > 2:
                    place = round(variant * (len(_SEQUENCE) - 1) / (len(own) - 1))
                    found[row]["color"] = _SEQUENCE[place]
        return found

"""Every method written straight from its equations, in plain torch and without zobench.

These are the test oracles of the fused estimators and the baseline for their speed, so they are
neither tuned nor slowed down.
"""

from .agzo import AGZO
from .base import Textbook
from .cone_adamm import ConeAdaMM
from .cone_lozo import ConeLOZO
from .conmezo import ConMeZO
from .eggroll import EGGROLL
from .es import ES
from .fzoo import FZOO
from .grzo import GRZO
from .hizoo import HiZOO
from .loren import LOREN
from .lozo import LOZO
from .lozo_momentum import LOZOMomentum
from .mezo import MeZO
from .mezo_block import BlockMeZO
from .mezo_momentum import MeZOMomentum
from .mezo_multi import MeZOMulti
from .mezo_svrg import MeZOSVRG
from .r_adazo import RAdaZO
from .sign_mezo import SignMeZO
from .sparse_mezo import SparseMeZO
from .subzero import SubZero
from .wizo import WIZO
from .zo_adamm import ZOAdaMM
from .zo_muon import ZOMuon

TEXTBOOK: dict[str, type[Textbook]] = {
    "mezo": MeZO,
    "conmezo": ConMeZO,
    "mezo-momentum": MeZOMomentum,
    "hizoo": HiZOO,
    "lozo": LOZO,
    "lozo-m": LOZOMomentum,
    "mezo-svrg": MeZOSVRG,
    "zo-adamm": ZOAdaMM,
    "fzoo": FZOO,
    "subzero": SubZero,
    "zo-muon": ZOMuon,
    "sparse-mezo": SparseMeZO,
    "sign-mezo": SignMeZO,
    "mezo-multi": MeZOMulti,
    "es": ES,
    "loren": LOREN,
    "r-adazo": RAdaZO,
    "agzo": AGZO,
    "mezo-block": BlockMeZO,
    "wizo": WIZO,
    "eggroll": EGGROLL,
    "grzo": GRZO,
    "cone-adamm": ConeAdaMM,
    "cone-lozo": ConeLOZO,
}

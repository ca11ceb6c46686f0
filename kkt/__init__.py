"""The KKT conditions of any smooth Pyomo follower."""

from kkt.annotations import DirectAnswer, attach_direct_solve, label
from kkt.convexity import Convexity
from kkt.derivation import derive
from kkt.errors import FollowerError
from kkt.multipliers import multiplier
from kkt.residuals import Residual, Residuals
from kkt.symbolic.conditions import SymbolicConditions
from kkt.system import KktSystem

__all__ = [
    "Convexity",
    "DirectAnswer",
    "FollowerError",
    "KktSystem",
    "Residual",
    "Residuals",
    "SymbolicConditions",
    "attach_direct_solve",
    "derive",
    "label",
    "multiplier",
]

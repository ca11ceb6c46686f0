"""Leader + followers -> solve -> certificate. Knows nothing of power systems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bilevel.mpec.certificate import Certificate
from bilevel.mpec.result import BigM, Result

if TYPE_CHECKING:
    from bilevel.mpec.driver import solve
    from bilevel.mpec.writing import write_reformulation
    from bilevel.solvers.registry import solver_versions

__all__ = ["BigM", "Certificate", "Result", "solve", "solver_versions", "write_reformulation"]

# These load Pyomo, which reading a stored result should not have to wait for.
_LAZY = {
    "solve": "bilevel.mpec.driver",
    "solver_versions": "bilevel.solvers.registry",
    "write_reformulation": "bilevel.mpec.writing",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)

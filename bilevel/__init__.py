"""Bi-level optimisation on power networks: no wrong answer is ever called optimal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bilevel.version import __version__ as __version__

if TYPE_CHECKING:
    from bilevel.errors import InputError
    from bilevel.grid import (
        Bids,
        Branches,
        Buses,
        Candidate,
        DcLines,
        Generators,
        Network,
        Periods,
        Storage,
        load_case,
        save_case,
    )
    from bilevel.mpec import Certificate, Result, solve, write_reformulation
    from bilevel.mpec.instances.loading import load_instance
    from bilevel.mpec.profile.sweep import Profile, profile
    from bilevel.opf import Flows, HorizonResult, Market, OpfResult, power_flow, solve_opf
    from bilevel.opf.ac import Comparison, compare
    from bilevel.opf.embedding import add_opf
    from bilevel.opf.follower.model import OpfFollower
    from bilevel.planning.expansion.solve import ExpansionResult, solve_expansion
    from bilevel.planning.pricing.solve import PricingResult, solve_pricing
    from bilevel.planning.responses import Bid, DemandCurve
    from bilevel.planning.rolling.result import RollingResult
    from bilevel.planning.rolling.solve import solve_rolling
    from bilevel.planning.scenarios import Scenario
    from bilevel.planning.studies import Charge, ExpansionStudy, PricingStudy
    from bilevel.planning.study_file import load_study
    from bilevel.planning.sweep import Evaluation, evaluate
    from bilevel.planning.verification.check import verify
    from bilevel.planning.verification.findings import Verification
    from bilevel.report.plots import plot
    from bilevel.report.recheck import verify_saved
    from bilevel.report.saved import save_result
    from bilevel.status import Progress, Status

# Each name is imported on first use, so that `bilevel --help` waits for none of them.
_MODULES = {
    "errors": "InputError",
    "grid": "Bids Branches Buses Candidate DcLines Generators Network Periods Storage",
    "grid.io.cases": "load_case",
    "grid.io.saving": "save_case",
    "mpec": "Certificate Result solve write_reformulation",
    "mpec.profile.sweep": "Profile profile",
    "mpec.instances.loading": "load_instance",
    "opf": "Flows HorizonResult Market OpfResult power_flow solve_opf",
    "opf.ac": "Comparison compare",
    "opf.embedding": "add_opf",
    "opf.follower.model": "OpfFollower",
    "planning.expansion.solve": "ExpansionResult solve_expansion",
    "planning.pricing.solve": "PricingResult solve_pricing",
    "planning.rolling.result": "RollingResult",
    "planning.rolling.solve": "solve_rolling",
    "planning.scenarios": "Scenario",
    "planning.responses": "Bid DemandCurve",
    "planning.studies": "Charge ExpansionStudy PricingStudy",
    "planning.study_file": "load_study",
    "planning.sweep": "Evaluation evaluate",
    "planning.verification.check": "verify",
    "planning.verification.findings": "Verification",
    "report.plots": "plot",
    "report.recheck": "verify_saved",
    "report.saved": "save_result",
    "status": "Progress Status",
}

__all__ = [
    "Bid",
    "Bids",
    "Branches",
    "Buses",
    "Candidate",
    "Certificate",
    "Charge",
    "Comparison",
    "DcLines",
    "DemandCurve",
    "Evaluation",
    "ExpansionResult",
    "ExpansionStudy",
    "Flows",
    "Generators",
    "HorizonResult",
    "InputError",
    "Market",
    "Network",
    "OpfFollower",
    "OpfResult",
    "Periods",
    "PricingResult",
    "PricingStudy",
    "Profile",
    "Progress",
    "Result",
    "RollingResult",
    "Scenario",
    "Status",
    "Storage",
    "Verification",
    "add_opf",
    "compare",
    "evaluate",
    "load_case",
    "load_instance",
    "load_study",
    "plot",
    "power_flow",
    "profile",
    "save_case",
    "save_result",
    "solve",
    "solve_expansion",
    "solve_opf",
    "solve_pricing",
    "solve_rolling",
    "verify",
    "verify_saved",
    "write_reformulation",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

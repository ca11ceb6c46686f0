"""The DC OPF with and without losses: the direct solve, and the Pyomo follower."""

from bilevel.opf.flows import Flows, power_flow
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.market import Market, solve_opf
from bilevel.opf.result import OpfResult

__all__ = ["Flows", "HorizonResult", "Market", "OpfResult", "power_flow", "solve_opf"]

"""The market's data, any of which may be an expression in the leader's variables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.io.candidates import check_candidate
from bilevel.grid.names import by_number
from bilevel.grid.network import Candidate, Network
from bilevel.opf.losses.equations import Expr as Expr


def is_number(term: Expr) -> bool:
    return isinstance(term, Real)


def is_finite(term: Expr) -> bool:
    return not is_number(term) or math.isfinite(term)


@dataclass(frozen=True)
class Terms:
    """Demand and charges by bus number; the others by row. MW and $/MWh."""

    network: Network
    demand: dict[int, Expr]
    charges: dict[int, Expr]
    offers: dict[int, Expr]
    quadratic_offers: dict[int, Expr]
    capacities: dict[int, Expr]
    ratings: dict[int, Expr]
    circuits: tuple[tuple[Candidate, Expr], ...]

    @classmethod
    def of(
        cls,
        network: Network,
        circuits: Sequence[tuple[Candidate, Expr]],
        **given: Mapping[Any, Expr] | None,
    ) -> "Terms":
        buses, units, branches = network.buses, network.generators, network.branches
        defaults = {
            "demand": ("bus", buses.number, buses.demand_mw),
            "charges": ("bus", buses.number, np.zeros(len(buses))),
            "offers": ("generator row", units.row, units.cost_linear),
            "quadratic_offers": ("generator row", units.row, units.cost_quadratic),
            "capacities": ("generator row", units.row, units.p_max_mw),
            "ratings": ("branch row", branches.row, branches.rating_mw),
        }
        find = {
            "bus": network.bus_number,
            "generator row": network.generator_row,
            "branch row": network.branch_row,
        }
        terms = {}
        for name, (kind, keys, values) in defaults.items():
            terms[name] = dict(zip(keys.tolist(), values.tolist(), strict=True))
            if len(terms[name]) != len(keys):
                raise InputError(f"{network.name}: a {kind} number is used twice")
            changes = given.get(name)
            if changes is not None and not hasattr(changes, "items"):
                raise InputError(f"{name} maps each {kind} to a number or an expression")
            try:
                numbered = by_number(() if changes is None else changes.items(), find[kind])
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            for key, term in numbered.items():
                terms[name][key] = _checked(term, f"{name}[{key}]", name in _MAY_BE_INFINITE)
        for number, (candidate, built) in enumerate(circuits):
            check_candidate(candidate, network, f"circuits[{number}]")
            _check_switch(_checked(built, f"circuits[{number}]"), f"circuits[{number}]")
        circuits = tuple((network.numbered(one), built) for one, built in circuits)
        return cls(network, circuits=circuits, **terms)


_MAY_BE_INFINITE = ("capacities", "ratings")


def _checked(term: Expr, place: str, may_be_infinite: bool = False) -> Expr:
    if is_number(term):
        if not math.isfinite(term) and not (may_be_infinite and term > 0):
            raise InputError(f"{place} is {term}")
        return float(term)
    if not getattr(term, "is_numeric_type", bool)() or term.is_indexed():
        raise InputError(f"{place} must be a number or one Pyomo expression, not {term!s}")
    return term


def _check_switch(built: Expr, place: str) -> None:
    if is_number(built):
        is_switch = built in (0, 1)
    elif built.is_variable_type() and not built.fixed:
        is_switch = built.is_integer() and built.lb in (0, 1) and built.ub in (0, 1)
    else:
        return
    if not is_switch:
        raise InputError(f"{place}: a circuit is built or not, but {built} is not binary")

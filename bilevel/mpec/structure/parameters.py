"""The few numbers through which the leader reaches each follower."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bilevel.mpec.bounds.propagation import propagate
from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.tolerances import RANK, VAST_VALUE
from kkt.algebra.polynomial import Poly, columns_in, constant, degree, scaled, total
from kkt.algebra.program import Program
from kkt.parametric import Dependence


@dataclass(frozen=True)
class Parameter:
    """The column `column` equals `poly` of the leader's variables, and lies in 0…`upper`.

    Before it was scaled, it was `offset` + `unit` × this.
    """

    column: int
    poly: Poly
    upper: float
    is_whole: bool
    offset: float
    unit: float


class Parameters:
    """Adds a column to the leader's program for each. Followers share those that are the same."""

    def __init__(self, leader: Program) -> None:
        """`leader` has only the rows that hold whatever the followers do."""
        self._columns, self._leader = leader.columns, leader
        self._known: dict[object, Parameter | None] = {}
        self._tight: Program | None = None
        self._relaxation: Relaxation | None = None

    @property
    def all(self) -> list[Parameter]:
        return [parameter for parameter in self._known.values() if parameter]

    def of(self, terms: Sequence[Poly]) -> list[Parameter] | None:
        """As few as make every term affine; None if one of them has no finite range."""
        directions = {_key(term): term for term in terms if any(term)}
        monomials = dict.fromkeys(m for term in directions.values() for m in term if m)
        is_integer = self._columns.integers.issuperset(columns_in(dict.fromkeys(monomials, 1.0)))
        if len(monomials) <= len(directions) or is_integer:
            directions = {_key({m: 1.0}): {m: 1.0} for m in monomials}
        for key, term in directions.items():
            if key not in self._known:
                self._known[key] = self._declare(_direction(term))
        found = [self._known[key] for key in directions]
        return None if None in found else [one for one in found if one]

    def _declare(self, poly: Poly) -> Parameter | None:
        least, most = self._range(poly)
        if not 0 <= most - least < VAST_VALUE**2:
            return None
        is_whole = self._columns.integers.issuperset(columns_in(poly)) and len(poly) == 1
        if is_whole:
            least, most = math.ceil(least - 1e-6), math.floor(most + 1e-6)
        unit = 1.0 if is_whole or most == least else most - least
        upper = (most - least) / unit
        column = self._columns.add("parameter", 0.0, upper, is_whole)
        poly = scaled(total([poly, constant(-least)]), 1 / unit)
        return Parameter(column, poly, upper, is_whole, least, unit)

    def _range(self, poly: Poly) -> tuple[float, float]:
        least, most = self._columns.range_of(poly)
        if not self._leader.rows:
            return least, most
        if self._tight is None:
            self._tight = self._leader.copy()
            propagate(self._tight)
        low, high = self._tight.columns.range_of(poly)
        if (len(poly) > 1 or math.isinf(high - low)) and degree(poly) == 1:
            self._relaxation = self._relaxation or Relaxation(self._tight)
            ends = self._relaxation.least(poly), -self._relaxation.least(scaled(poly, -1.0))
            if ends[0] <= ends[1]:
                low, high = max(low, ends[0]), min(high, ends[1])
        # The rows still hold. A margin keeps rounding in these limits from cutting anything off.
        margin = 1e-3 * (high - low) + 1e-9 * max(abs(low), abs(high))
        return max(least, low - margin), min(most, high + margin)


def dependence(terms: Sequence[Poly], parameters: Sequence[Parameter]) -> Dependence | None:
    """The terms as affine functions of the parameters, if they are."""
    place = {m: k for k, m in enumerate({m for one in parameters for m in one.poly if m})}
    if any(m and m not in place for term in terms for m in term):
        return None
    basis, wanted = (
        np.reshape([[poly.get(m, 0.0) for m in place] for poly in polys], (len(polys), len(place)))
        for polys in ([one.poly for one in parameters], terms)
    )
    single = {_key(one.poly): k for k, one in enumerate(parameters)}
    weights = np.zeros((len(terms), len(parameters)))
    for row, term in enumerate(terms):
        if not any(term):
            continue
        if (at := single.get(_key(term))) is not None:
            monomial = next(filter(None, term))
            weights[row, at] = term[monomial] / parameters[at].poly[monomial]
        elif all(_key({m: 1.0}) in single for m in term if m):
            for monomial in filter(None, term):
                at = single[_key({monomial: 1.0})]
                weights[row, at] = term[monomial] / parameters[at].poly[monomial]
        else:
            weights[row] = np.linalg.lstsq(basis.T, wanted[row])[0]
    sizes = np.abs(weights) @ np.abs(basis) + np.abs(wanted)
    if (np.abs(weights @ basis - wanted) > RANK * sizes.max(axis=1, initial=0.0)[:, None]).any():
        return None
    offset = np.array([term.get((), 0.0) for term in terms])
    offset -= weights @ [one.poly.get((), 0.0) for one in parameters]
    upper = np.array([one.upper for one in parameters])
    return Dependence(offset, weights, upper, np.array([one.is_whole for one in parameters], bool))


def _direction(term: Poly) -> Poly:
    """Without its constant, and with 1 as its first coefficient."""
    first = term[min(filter(None, term))]
    return {monomial: c / first for monomial, c in term.items() if monomial}


def _key(term: Poly) -> object:
    return frozenset((monomial, float(f"{c:.13g}")) for monomial, c in _direction(term).items())

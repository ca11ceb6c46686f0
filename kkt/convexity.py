"""Is the follower convex in its own variables, for every value its parameters can take?"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kkt.algebra import intervals
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Monomial, Poly, evaluate, scaled

Entries = dict[tuple[int, int], float]
_SAMPLES = 24
_MOST_TERMS = 200_000
SEMIDEFINITE = 1e-10
"""An eigenvalue of a matrix with a unit diagonal. Rounding can put a true zero this far below."""


class Convexity(StrEnum):
    """What is known of a follower, in its own variables."""

    CONVEX = "convex"
    """Proven: the objective and inequalities are convex, and the equalities are linear."""
    NON_CONVEX = "non-convex"
    """One of them was seen to curve the wrong way within the variables' bounds."""
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class ConvexityFinding:
    convexity: Convexity
    reason: str


def is_semidefinite(entries: Entries, tolerance: float = SEMIDEFINITE) -> bool:
    """Test a symmetric matrix after scaling it to a unit diagonal, so that units do not matter."""
    entries = {key: value for key, value in entries.items() if value}
    if not all(map(math.isfinite, entries.values())):
        return False
    if any(entries.get((i, i), 0.0) <= 0 for i, _ in entries):
        return False
    place = {i: k for k, i in enumerate(i for i, j in entries if i == j)}
    if len(place) == len(entries):
        return True
    values = [v / math.sqrt(entries[i, i] * entries[j, j]) for (i, j), v in entries.items()]
    where = [place[i] for i, _ in entries], [place[j] for _, j in entries]
    matrix = sparse.csc_array((values, where), shape=(len(place), len(place)))
    if len(place) <= 500:
        return bool(np.linalg.eigvalsh(matrix.toarray())[0] >= -tolerance)
    shifted = (matrix + tolerance * sparse.eye_array(len(place))).tocsc()
    try:  # With pivots on the diagonal, their signs are those of the eigenvalues.
        factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


class Curvature:
    """Curvature in the columns `own`, with every column anywhere within its bounds."""

    def __init__(
        self, columns: Columns, own: Iterable[int], moving: set[int] | None = None
    ) -> None:
        """`moving` are those and the columns defined through them, if that is known already."""
        self._columns = columns
        self._own = set(own)
        self._moving = moving or columns.depending_on(self._own)

    def is_affine(self, poly: Poly) -> bool:
        return all(map(self._is_affine_term, poly))

    def _moving_in(self, monomial: Monomial) -> list[int]:
        return [column for column in monomial if column in self._moving]

    def _is_affine_term(self, monomial: Monomial) -> bool:
        moving = self._moving_in(monomial)
        return not moving or (len(moving) == 1 and moving[0] in self._own)

    def hessian(self, poly: Poly) -> dict[tuple[int, int], Poly] | None:
        """None if it is too large to write out."""
        curved = {m: c for m, c in poly.items() if not self._is_affine_term(m)}
        entries, room = {}, _MOST_TERMS + 10 * len(curved)
        for i, slope in self._columns.gradient(curved, self._own).items():
            for j, entry in self._columns.gradient(slope, self._own).items():
                entries[i, j] = entry
                room -= len(entry)
            if room < 0:
                return None
        return entries

    def is_convex(self, poly: Poly) -> bool:
        """True is a proof; False is only the lack of one."""
        if self.is_affine(poly):
            return True
        if not self._has_convex_domain(poly):
            return False
        rest = {m: c for m, c in poly.items() if not self._is_convex_term(m, c)}
        return self._has_convex_hessian(rest) or (
            len(rest) < len(poly) and self._has_convex_hessian(poly)
        )

    def _has_convex_domain(self, poly: Poly) -> bool:
        """1/y² bends up wherever it is defined, and still has a minimum on each side of zero."""
        columns = self._columns
        for column in columns.needed_by([poly]) & self._moving - self._own:
            function, argument, exponent = definition = columns.definitions[column]
            least, most = columns.range_of(argument)
            if definition.is_total or least > 0:
                continue
            if function == "power" and not exponent % 1:
                whole = most < 0 or (self.is_affine(argument) and 0 in (least, most))
            elif function == "power" and least == 0 < exponent:
                whole = True
            elif function in ("power", "log"):
                whole = self.is_convex(scaled(argument, -1.0))
            else:
                whole = self.is_affine(argument)
            if not whole:
                return False
        return True

    def _has_convex_hessian(self, poly: Poly) -> bool:
        """Whatever an entry may vary by is taken off the diagonal, in the diagonal's own units."""
        if (hessian := self.hessian(poly)) is None:
            return False
        spans = {key: self._columns.range_of(entry) for key, entry in hessian.items()}
        diagonal = {i: least for (i, j), (least, _) in spans.items() if i == j}
        worst: Entries = {(i, i): least for i, least in diagonal.items()}
        for (i, j), (least, most) in spans.items():
            if i == j or least == most == 0:
                continue
            if not (min(diagonal.get(i, 0), diagonal.get(j, 0)) > 0 and most - least < math.inf):
                return False
            worst[i, j] = (least + most) / 2
            worst[i, i] -= (most - least) / 2 * math.sqrt(diagonal[i] / diagonal[j])
        return is_semidefinite(worst)

    def _is_convex_term(self, monomial: Monomial, coefficient: float) -> bool:
        """The rules of composition, for a function of the variables times a weight of one sign."""
        columns = self._columns
        moving = self._moving_in(monomial)
        if len(set(moving)) != 1 or moving[0] in self._own:
            return False
        weight = tuple(column for column in monomial if column not in self._moving)
        least, most = columns.range_of({weight: coefficient})
        if least < 0 < most:
            return False
        sign = 1.0 if least >= 0 else -1.0
        function, argument, exponent = columns.definitions[moving[0]]
        if len(moving) > 1:
            if function != "power" or exponent != 1:
                return False
            exponent = len(moving)
        span = columns.range_of(argument)
        if function == "power":
            slope = intervals.times((exponent,) * 2, intervals.power(span, exponent - 1))
            bend = (exponent * (exponent - 1),) * 2
            bend = intervals.times(bend, intervals.power(span, exponent - 2))
        elif function in ("exp", "log"):
            slope, bend = (0.0, 1.0), (0.0, 1.0) if function == "exp" else (-1.0, 0.0)
        else:
            return False
        if min(sign * bend[0], sign * bend[1]) < 0:
            return False
        if slope[0] >= 0 or slope[1] <= 0:
            return self.is_convex(scaled(argument, sign if slope[0] >= 0 else -sign))
        return self.is_affine(argument)

    def bends_down(self, poly: Poly) -> bool:
        """True if some point within the bounds shows that `poly` is not convex."""
        hessian = self.hessian(poly) or {}
        for point in self._samples():
            entries = {key: evaluate(entry, point) for key, entry in hessian.items()}
            defined = all(map(math.isfinite, [evaluate(poly, point), *entries.values()]))
            if defined and not is_semidefinite(entries, 1e-7):
                return True
        return False

    def _samples(self) -> Iterator[list[float]]:
        columns = self._columns
        lower, upper = np.array(columns.lower), np.array(columns.upper)
        lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0.0) - 10)
        upper = np.where(np.isfinite(upper), upper, np.maximum(lower, 0.0) + 10)
        random = np.random.default_rng(0)
        for _ in range(_SAMPLES):
            point = (lower + (upper - lower) * random.beta(0.4, 0.4, len(lower))).tolist()
            for column in columns.integers:
                point[column] = round(point[column])
            columns.complete(point)
            yield point


def judge(curvature: Curvature, must_be_convex: Iterable[tuple[object, Poly]]) -> ConvexityFinding:
    """The verdict on named functions that all have to be convex."""
    verdict = ConvexityFinding(Convexity.CONVEX, "The objective and every constraint are convex.")
    for name, poly in must_be_convex:
        if curvature.is_convex(poly):
            continue
        if curvature.bends_down(poly):
            return ConvexityFinding(Convexity.NON_CONVEX, f"'{name}' is not convex.")
        if verdict.convexity is Convexity.CONVEX:
            verdict = ConvexityFinding(
                Convexity.UNDECIDED, f"'{name}' could not be shown to be convex."
            )
    return verdict

"""The leader's problem when each follower moves along a curve: one mixed-integer linear program.

A follower's terms in the leader's objective and rows are functions along its curve. Each piece of
the curve is enclosed by a polytope in those functions, and the program picks a point in one each.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import pairwise, product

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.tolerances import ACTIVE
from kkt.algebra.intervals import poly_range
from kkt.algebra.polynomial import Poly, constant, difference, single, total
from kkt.algebra.program import Program, Relation
from kkt.parametric import Piece

_COARSE, _FINE, _FINEST = 2.0**-2, 2.0**-6, 2.0**-16
"""The shortest share of a piece to enclose: anywhere, in a tie at a focus, and near a focus."""
_MOST_EDGES = 4
_SAME = 1e-12
"""Parameters this close differ by rounding."""
_ROW_ERROR = 1e-5
_BERNSTEIN = np.array([[1.0, 0.0, 0.0], [-0.5, 2.0, -0.5], [0.0, 0.0, 1.0]])
"""From a quadratic's values at 0, ½ and 1 to its control points, whose hull holds it."""


class CurveProgram:
    """`free` gives the parameter column of each follower that moves; `fixed` the other values."""

    def __init__(
        self, problem: Subproblem, free: Mapping[int, int], fixed: Mapping[int, float]
    ) -> None:
        columns = problem.program.columns.copy()
        for column, value in fixed.items():
            columns.fix(column, value)
        compose = columns.composer({k: constant(value) for k, value in fixed.items()})
        polys = [dict(compose(poly)) for poly in problem.program.polys()]
        self.functions = {
            index: LocalFunctions([column, *problem.followers[index].outputs])
            for index, column in free.items()
        }
        owner = {k: self.functions[at] for at in free for k in problem.followers[at].outputs}
        for place, poly in enumerate(polys):
            for monomial in list(poly):
                own = next((owner[column] for column in monomial if column in owner), None)
                if own and len(monomial) <= 2 and set(own.columns).issuperset(monomial):
                    own.shares.setdefault(place, {})[monomial] = poly.pop(monomial)
        for column in sorted(columns.needed_by(polys) & owner.keys()):
            owner[column].linked.append(column)
        self._problem, self._columns, self._polys = problem, columns, polys

    def ranges(
        self, pieces: Mapping[int, Sequence[Piece]], spans: Mapping[int, tuple[float, float]]
    ) -> Floats:
        """The least and the most of the objective and of each row, with parameters in `spans`."""
        lower, upper = [*self._columns.lower], [*self._columns.upper]
        for column, (left, right) in spans.items():
            lower[column], upper[column] = max(left, lower[column]), min(right, upper[column])
        found = np.array([poly_range(poly, lower, upper) for poly in self._polys])
        for index, functions in self.functions.items():
            hulls = [one for one in map(functions.hull, pieces[index]) if one is not None]
            if len(hulls) < len(pieces[index]):
                return np.tile([-math.inf, math.inf], (len(found), 1))
            shares = np.vstack(hulls)[:, 1 : 1 + len(functions.shares)]
            found[list(functions.shares)] += np.column_stack([shares.min(0), shares.max(0)])
        return found

    def program(self, polytopes: Mapping[int, Sequence[Floats]]) -> Program:
        """A polytope has a row per vertex, with the columns of `LocalFunctions.at`."""
        columns, rows = self._columns.copy(), []
        parts: list[list[Poly]] = [[poly] for poly in self._polys]
        for index, functions in self.functions.items():
            own = list(polytopes[index])
            own = _convex_chains(own) if functions.is_objective_only else own
            sums: list[Poly] = [
                {} for _ in range(1 + len(functions.shares) + len(functions.linked))
            ]
            chosen: Poly = {(): -1.0}
            for vertices in own:
                weights = [columns.add("weight", 0.0, 1.0) for _ in vertices]
                switch = columns.add("piece", 0.0, 1.0, integer=len(own) > 1)
                chosen[switch,] = 1.0
                rows.append(
                    Relation("piece", {(k,): 1.0 for k in weights} | {(switch,): -1.0}, True)
                )
                for poly, values in zip(sums, vertices.T.tolist(), strict=True):
                    poly |= {
                        (k,): v for k, v in zip(weights, values, strict=True) if abs(v) > 1e-11
                    }
            rows.append(Relation("one piece", chosen, equality=True))
            for place, poly in zip(functions.shares, sums[1:], strict=False):
                parts[place].append(poly)
            linked = sums[1 + len(functions.shares) :]
            for column, poly in zip(
                [functions.columns[0], *functions.linked], [sums[0], *linked], strict=True
            ):
                rows.append(Relation("link", difference(poly, single(column)), equality=True))
                if column in functions.linked:
                    columns.lower[column] = min([0.0, *poly.values()])
                    columns.upper[column] = max([0.0, *poly.values()])
        objective, *polys = map(total, parts)
        leader = self._problem.program
        rows += [row._replace(poly=poly) for row, poly in zip(leader.rows, polys, strict=True)]
        return Program(columns, objective, rows, [], leader.sets)


class LocalFunctions:
    """What the leader takes from one follower, as functions of `columns`: (p, its outputs).

    Attributes:
        shares: its terms in the objective (0) and in the rows (from 1).
        linked: the outputs that also stand in terms with other columns.
    """

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns
        self.shares: dict[int, Poly] = {}
        self.linked: list[int] = []

    @property
    def is_objective_only(self) -> bool:
        return list(self.shares) == [0] and not self.linked

    def at(self, places: Floats) -> Floats:
        """For rows of (p, outputs), rows of (p, the shares, the linked outputs)."""
        values = dict(zip(self.columns, places.T, strict=True))
        ones = np.ones(len(places))
        shares = (
            sum(math.prod(map(values.__getitem__, m), start=c * ones) for m, c in poly.items())
            for poly in self.shares.values()
        )
        return np.column_stack([places[:, 0], *shares, *map(values.__getitem__, self.linked)])

    def hull(self, piece: Piece) -> Floats | None:
        """The vertices of one polytope around a piece. It leaves out rays that only do harm."""
        count = len(piece.edges)
        if count > _MOST_EDGES:
            return None
        grid, to_controls = _grid(count)
        places = piece.origin + grid @ piece.edges
        values = self.at(places)
        is_bounded = not len(piece.rays) or self._are_harmless(places, values, piece.rays)
        return to_controls @ values if is_bounded else None

    def enclosure(self, piece: Piece, error: float, focuses: Floats) -> list[Floats] | None:
        """Polytopes around a piece. Near the parameters `focuses` they are right to `error`."""
        values = self.hull(piece)
        if values is None or len(piece.edges) != 1:
            return None if values is None else [values]
        allowed = _ROW_ERROR * np.maximum(np.abs(values).max(axis=0), 1.0)
        allowed[1:2] = error if 0 in self.shares else allowed[1:2]
        bend = np.abs(values[0] - 2 * values[1] + values[2]) / 4
        if bend.max() <= 1e-13 * np.abs(values).max():
            return [values[::2]]
        knots = _knots(piece, float(1 / np.sqrt(bend / allowed).max()), focuses)
        shares = np.column_stack([knots[:-1], 0.5 * (knots[:-1] + knots[1:]), knots[1:]])
        fine = self.at(piece.origin + shares.reshape(-1, 1) * piece.edges)
        return list(_BERNSTEIN @ fine.reshape(len(shares), 3, -1))

    def _are_harmless(self, places: Floats, values: Floats, rays: Floats) -> bool:
        """Whether nothing but the objective changes along rays, and that only for the worse."""
        moved = ((places + far * rays[:, None]).reshape(-1, places.shape[1]) for far in (1.0, 2.0))
        once, twice = (self.at(there) - np.tile(values, (len(rays), 1)) for there in moved)
        noise = 0.1 * ACTIVE * (1.0 + np.abs(values).max())
        others = np.delete(np.vstack([once, twice]), [1] if 0 in self.shares else [], axis=1)
        is_straight = np.abs(twice - 2.0 * once).max() <= noise
        return bool(is_straight and np.abs(others).max() <= noise and once.min() >= -noise)


@cache
def _grid(count: int) -> tuple[Floats, Floats]:
    """The points {0, ½, 1} in each of `count` directions, and the map to control points."""
    grid = np.reshape(list(product((0.0, 0.5, 1.0), repeat=count)), (3**count, count))
    return grid, np.kron(_BERNSTEIN, _grid(count - 1)[1]) if count else np.ones((1, 1))


def _knots(piece: Piece, enough: float, focuses: Floats) -> Floats:
    """Shares of a segment, `enough` apart at a focus and farther apart with the distance."""
    knots, waiting = [0.0], [(0.0, 1.0)]
    first, length = piece.origin[0], piece.edges[0, 0]
    while waiting:
        start, end = waiting.pop()
        middle, width = 0.5 * (start + end), end - start
        distance = np.abs(focuses - first - middle * length).min(initial=np.inf)
        is_near = distance <= 2 * width * abs(length) + ACTIVE
        finest = _FINEST if abs(length) > ACTIVE else _FINE
        if width > max(enough, finest if is_near else _COARSE):
            waiting += [(middle, end), (start, middle)]
        else:
            knots.append(end)
    return np.array(knots)


def _convex_chains(polytopes: list[Floats]) -> list[Floats]:
    """Where only (p, objective) counts: lower hulls, joined for as long as they stay convex."""
    hulls = sorted(map(_lower_hull, polytopes), key=lambda hull: (hull[0, 0], hull[-1, 0]))
    chains: list[list[Floats]] = []
    for hull in (hull for hull in hulls if len(hull) > 1):
        last = chains[-1] if chains else None
        if last and _is_same(last[-1], hull[0]) and _turns_up(last[-2], last[-1], hull[1]):
            last += list(hull[1:])
        else:
            chains.append(list(hull))
    ends = np.reshape([hull[at] for hull in hulls if len(hull) > 1 for at in (0, -1)], (-1, 2))
    for (point,) in (hull for hull in hulls if len(hull) == 1):
        is_as_good = ends[:, 1] <= point[1] + 1e-10 * (1.0 + abs(point[1]))
        if not (is_as_good & (np.abs(ends[:, 0] - point[0]) <= _SAME)).any():
            chains.append([point])
    return [np.array(chain) for chain in chains]


def _is_same(one: Floats, other: Floats) -> bool:
    return all(
        math.isclose(a, b, rel_tol=1e-10, abs_tol=1e-10) for a, b in zip(one, other, strict=True)
    )


def _lower_hull(vertices: Floats) -> Floats:
    if np.ptp(vertices[:, 0]) <= _SAME:
        return vertices[[np.argmin(vertices[:, 1])]]
    ordered = vertices[np.lexsort(vertices.T[::-1])]
    hull = [ordered[0]]
    for before, point in pairwise(ordered):
        if point[0] > before[0]:
            while len(hull) > 1 and not _turns_up(hull[-2], hull[-1], point):
                hull.pop()
            hull.append(point)
    return np.array(hull)


def _turns_up(first: Floats, middle: Floats, last: Floats) -> bool:
    one, other = middle - first, last - middle
    return bool(one[0] * other[1] - one[1] * other[0] >= -1e-13 * (one[0] + other[0]))

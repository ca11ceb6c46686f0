"""Stating the pairs to a solver: which mode each gets, and with which Ms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from bilevel.errors import InputError
from bilevel.mpec.bounds.rules import loosened
from bilevel.mpec.bounds.signs import settled_by_signs
from bilevel.mpec.bounds.tightening import ProvenBounds, tighten
from bilevel.mpec.model.identities import curvature_in_all
from bilevel.mpec.model.options import Options
from bilevel.mpec.model.problem import Follower, Problem
from bilevel.mpec.result import BigM
from bilevel.solvers.clock import Clock
from bilevel.tolerances import LARGEST_SAFE_M, VAST_IN_OBJECTIVE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, constant, difference, largest_coefficient, scaled
from kkt.algebra.program import Degree, Program, Relation
from kkt.modes import big_m, sos1, strong_duality

# In the scaled problem, whose coefficients are near 1.
_VAST = 1e6
ASSUMED_M = 1e4
_LARGEST_M = 1e12


@dataclass(frozen=True)
class Formulation:
    """`root` has the pairs that are still open. `build` states it, or a part of it, to a solver.

    Attributes:
        modes, ms: by multiplier column.
        extra: rows that follow from the pairs and stand in for them or help the solver.
    """

    root: Program
    modes: dict[int, str]
    extra: list[Relation]
    proof: ProvenBounds | None = None
    ms: dict[int, tuple[float, float]] = field(default_factory=dict)
    big_ms: tuple[BigM, ...] = ()

    @property
    def has_assumed_m(self) -> bool:
        return not all(entry.proven for entry in self.big_ms)

    @property
    def has_huge_m(self) -> bool:
        return any(max(pair) > LARGEST_SAFE_M for pair in self.ms.values())

    @property
    def floor(self) -> float:
        return self.proof.floor if self.proof else -math.inf

    @property
    def has_loose_products(self) -> bool:
        """Whether a duality row multiplies unbounded columns, which no spatial search can close."""
        rows = Program(self.build(self.root).columns, {}, self.extra)
        dual = "strong_duality" in self.modes.values()
        return dual and bool(rows.unbounded_among(rows.nonlinear_columns()))

    def as_sos1(self) -> "Formulation":
        extra = [] if self.has_loose_products else self.extra
        return replace(self, modes=dict.fromkeys(self.modes, "sos1"), extra=extra, ms={}, big_ms=())

    def build(self, part: Program, exact: bool = False) -> Program:
        """Unless `exact`, it may be a relaxation where that is kinder to a solver."""
        program = part.copy(*self.extra)
        program.pairs = []
        for pair in part.pairs:
            if self.modes[pair.multiplier] == "sos1":
                (sos1.add if exact else sos1.add_safely)(program, pair)
            elif self.modes[pair.multiplier] == "big_m":
                big_m.add(program, pair, *self.ms.get(pair.multiplier, (ASSUMED_M, ASSUMED_M)))
        if self.proof:
            _apply_bounds(program, self.proof.columns)
        return program


def narrowed(program: Program, proof: ProvenBounds) -> Program:
    """The program with the pairs that the proof settles, and with its bounds."""
    program = program.copy()
    _settle(program, proof)
    _apply_bounds(program, proof.columns)
    return program


def _settle(program: Program, proof: ProvenBounds) -> None:
    for pair in program.pairs:
        if pair.multiplier in proof.settled:
            program.settle(pair, proof.settled[pair.multiplier])
    program.pairs = [pair for pair in program.pairs if pair.multiplier not in proof.settled]


def _apply_bounds(program: Program, proven: Columns) -> None:
    """Products gain from proven bounds, and a bound such as 1e9 misleads a solver's presolve.

    Elsewhere, bounds that the rows imply only add degeneracy.
    """
    columns = program.columns
    vast = {
        k
        for k in set(range(len(proven))) - columns.definitions.keys()
        if any(_VAST < abs(bound) < math.inf for bound in (columns.lower[k], columns.upper[k]))
    }
    for k in program.nonlinear_columns() | vast:
        margin = 0.0 if k in columns.integers else 1e-4
        columns.lower[k] = max(columns.lower[k], -loosened(-proven.lower[k], margin))
        columns.upper[k] = min(columns.upper[k], loosened(proven.upper[k], margin))
    program.rows = [
        row
        for row in program.rows
        if row.equality or row.poly.get((), 0.0) < _VAST or columns.range_of(row.poly)[0] < 1
    ]


def _gap(program: Program, follower: Follower) -> Poly:
    rows = [(limit.multiplier, limit.slack) for limit in follower.limits]
    return strong_duality.duality_gap(program.columns, follower.objective, rows, set(follower.own))


def _is_moderate(gap: Poly) -> bool:
    """A far limit is a vast coefficient here, beside which a solver loses the other terms."""
    return largest_coefficient(gap) < VAST_IN_OBJECTIVE


def draft(
    program: Program, followers: Sequence[Follower], mode: str, modes: dict[int, str]
) -> Formulation:
    """The formulation before any bound is derived. `followers` are those under KKT conditions."""
    root = program.copy()
    chosen = {pair.multiplier: modes.get(pair.multiplier, mode) for pair in root.pairs}
    extra = Program(root.columns, {})
    linear = root.degree() == Degree.LINEAR
    for follower in followers:
        needed = any(chosen[pair.multiplier] == "strong_duality" for pair in follower.pairs)
        if needed and not follower.has_affine_limits:
            curved = next(limit.name for limit in follower.limits if not limit.affine)
            raise InputError(
                "mode='strong_duality' needs constraints that are linear in the follower's "
                f"variables, and '{curved}' is not. mode='sos1' with solver='scip' takes it."
            )
        if follower.pairs and follower.has_affine_limits:
            gap = _gap(root, follower)
            degree = Program(root.columns, gap).degree()
            helpful = degree == Degree.LINEAR or (
                not linear and degree == Degree.QUADRATIC and curvature_in_all(root).is_convex(gap)
            )
            if needed or (helpful and _is_moderate(gap)):
                strong_duality.add(extra, follower.name, gap)
    return Formulation(root, chosen, extra.rows)


def with_bounds(
    formulation: Formulation,
    problem: Problem,
    followers: Sequence[Follower],
    options: Options,
    clock: Clock,
    ceiling: float = math.inf,
) -> Formulation:
    """Settle the pairs that can be, and find the Ms, for solutions no worse than `ceiling`."""
    # That it is empty is for the solver to confirm.
    root = settled_by_signs(problem, formulation.root) or formulation.root.copy()
    implied = [
        Relation("no duality gap", scaled(gap, -1.0))
        for follower in followers
        if follower.has_affine_limits and _is_moderate(gap := _gap(root, follower))
    ]
    if ceiling < math.inf and root.degree() > Degree.LINEAR:
        room = difference(constant(loosened(ceiling, 1e-4)), root.objective)
        implied.append(Relation("no worse than the incumbent", room))
    proof = tighten(root, implied, clock, "big_m" in formulation.modes.values())
    _settle(root, proof)
    with_m = {p.multiplier for p in root.pairs if formulation.modes[p.multiplier] == "big_m"}
    ms, report = {}, []
    for limit in (limit for follower in problem.followers for limit in follower.limits):
        if (column := limit.multiplier) in with_m:
            unit = problem.measures[column].unit
            given = options.big_ms.get(column, (None, None))
            slack, slack_proven = _choose_m(proof.largest_slack[column], given[0], limit.scale)
            price, price_proven = _choose_m(proof.columns.upper[column], given[1], unit)
            ms[column] = slack, price
            sizes = slack * limit.scale, price * unit
            report.append(BigM(limit.name, *sizes, slack_proven, price_proven))
    return replace(formulation, root=root, proof=proof, ms=ms, big_ms=tuple(report))


def _choose_m(proven: float, given: float | None, unit: float) -> tuple[float, bool]:
    """An M in the scaled problem, and whether it is proven."""
    if given is not None and loosened(given / unit, 1e-5) < proven:
        return min(given / unit, _LARGEST_M), False
    if proven > _LARGEST_M:
        return (ASSUMED_M if proven == math.inf else _LARGEST_M), False
    # An M next to the solver's tolerance would be taken for zero in some places and not others.
    return max(loosened(proven, 1e-5), 1e-2), True

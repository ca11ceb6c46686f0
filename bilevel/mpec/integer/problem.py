"""A compiled problem whose followers are sorted into those with integers and the others."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from bilevel.arrays import Floats
from bilevel.mpec.bounds.propagation import propagate
from bilevel.mpec.integer.lattice import is_two_valued
from bilevel.mpec.model.compilation import compile_problem
from bilevel.mpec.model.problem import Follower, Problem
from bilevel.mpec.model.reading import BilevelModel, RefusedFollowerError
from bilevel.tolerances import WIDEST_COSTS
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, collect, degree, scaled
from kkt.algebra.program import Program, Relation
from kkt.derivation import derive_relaxed

_NEEDLESSLY_LARGE = 100.0


@dataclass(frozen=True, eq=False)
class LinearFollower:
    """Minimises `objective` over the columns `own`, in which it and the `rows` are linear.

    Attributes:
        rows: with the bounds of its variables.
        parameters: the other columns that its problem depends on.
    """

    name: str
    own: list[int]
    parameters: set[int]
    objective: Poly
    rows: list[Relation]

    @property
    def has_faint_costs(self) -> bool:
        """Whether a solver may overlook its smallest cost beside its largest."""
        sizes = [abs(c) for c in self.objective.values()] or [1.0]
        return max(sizes) > WIDEST_COSTS * min(sizes)


@dataclass(frozen=True, eq=False)
class IntegerProblem:
    """The leader and its followers, in one set of scaled columns.

    Attributes:
        whole: all the followers, as if continuous. The integer ones' KKT conditions mean nothing.
        smooth: the same with only the continuous followers.
    """

    whole: Problem
    smooth: Problem
    followers: list[LinearFollower]

    @property
    def columns(self) -> Columns:
        return self.whole.columns

    @cached_property
    def linking(self) -> list[int]:
        """The columns that some follower takes as given. Their values are a *decision*."""
        return sorted(self.whole.followers_parameters())

    @cached_property
    def is_discrete(self) -> bool:
        lower, upper = self.columns.lower, self.columns.upper
        return all(k in self.columns.integers or lower[k] == upper[k] for k in self.linking)

    @cached_property
    def is_coupled(self) -> bool:
        """Whether one follower takes another's answer as given."""
        return not self.whole.followers_columns().isdisjoint(self.linking)

    @cached_property
    def followers_rows(self) -> list[Relation]:
        """Those of the integer followers, without what the columns' bounds say already."""
        rows = (row for follower in self.followers for row in follower.rows)
        return [row for row in rows if row.equality or self.columns.range_of(row.poly)[0] < 0]

    def load(self, point: Floats) -> None:
        """An integer follower has no multipliers, so any that were asked for get no value."""
        self.whole.load(point)
        for follower in set(self.whole.followers).difference(self.smooth.followers):
            for row in follower.system.rows:
                row.multiplier.set_value(None)


def compile_integer_problem(model: BilevelModel) -> IntegerProblem:
    whole = compile_problem(model, derive=derive_relaxed)
    is_integer = [level.has_integers for level in model.followers]
    integer = [f for f, flag in zip(whole.followers, is_integer, strict=True) if flag]
    for follower in integer:
        _refuse_multipliers(whole, follower)
        _refuse_nonlinear(whole.columns, follower)
    smooth = replace(whole, followers=[f for f in whole.followers if f not in integer])
    return IntegerProblem(whole, smooth, [_restated(f, whole.columns) for f in integer])


def _refuse_multipliers(problem: Problem, follower: Follower) -> None:
    idle = set(map(id, follower.system.idle_multipliers()))
    for column in sorted(problem.seen_by_others):
        variable = problem.variables.get(column)
        if variable is not None and (column in follower.multipliers or id(variable) in idle):
            raise RefusedFollowerError(
                f"The model uses '{variable.name}', a multiplier or price of '{follower.name}'. "
                "That follower has integer variables, so it has no multipliers. Use its "
                "variables instead, such as dispatch, or fix or relax the integer ones."
            )


def _refuse_nonlinear(columns: Columns, follower: Follower) -> None:
    own = set(follower.own)
    curved = columns.depending_on(own) - own
    parts = [(follower.system.objective.name, follower.objective)]
    for name, poly in parts + [(limit.source.name, limit.slack) for limit in follower.limits]:
        for monomial in poly:
            if not curved.isdisjoint(monomial) or sum(k in own for k in monomial) > 1:
                inside = sorted(columns.needed_by([{monomial: 1.0}]) & own)
                names = " and ".join(f"'{columns.names[k]}'" for k in inside[:2])
                raise RefusedFollowerError(
                    f"'{name}' is nonlinear in {names}. The follower '{follower.name}' has integer "
                    "variables, so it must be linear in its own variables, though the leader's "
                    "may multiply them. Write a product with a binary as linear rows, and a curve "
                    "as linear pieces."
                )


def _restated(follower: Follower, columns: Columns) -> LinearFollower:
    """With each polynomial scaled so that a solver's tolerance hides none of its terms."""
    implied = Program(columns.copy(), {}, [limit.relation for limit in follower.limits])
    propagate(implied)
    rows = []
    for row in implied.rows:
        poly = row.poly if row.equality else _with_tight_ms(row.poly, columns, implied.columns)
        rows.append(row._replace(poly=_balanced(poly, follower.own)))
    objective = _balanced(follower.objective, follower.own)
    return LinearFollower(follower.name, follower.own, follower.parameters, objective, rows)


def _balanced(poly: Poly, own: list[int]) -> Poly:
    sizes = [abs(c) for m, c in poly.items() if any(k in own for k in m)] or [1.0]
    return scaled(poly, 1 / max(math.sqrt(min(sizes) * max(sizes)), 1e-5 * max(sizes)))


def _with_tight_ms(slack: Poly, columns: Columns, implied: Columns) -> Poly:
    """g ≤ 1e9·u, where the other rows keep g under 50, as g ≤ 100·u: the same for a binary u."""
    monomials = [monomial for monomial in slack if monomial]
    if degree(slack) != 1 or len(monomials) < 2:
        return slack
    (column,) = switch = max(monomials, key=lambda monomial: abs(slack[monomial]))
    if not is_two_valued(columns, column):
        return slack
    size = slack[switch]
    off = columns.lower[column] if size > 0 else columns.upper[column]
    when_off = {m: c for m, c in slack.items() if m != switch}
    when_off[()] = slack.get((), 0.0) + size * off
    needed = -implied.range_of(when_off)[0]
    if not 0 < _NEEDLESSLY_LARGE * needed < abs(size):
        return slack
    size = math.copysign(2 * needed, size)
    return collect([*when_off.items(), (switch, size), ((), -size * off)])

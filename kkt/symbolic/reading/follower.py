"""A follower as indexed formulas: its objective, and each side of each family of rows."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core import ConstraintList, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData

from kkt.conditions import Row
from kkt.symbolic.algebra.nodes import (
    Definition,
    Domain,
    Index,
    Key,
    Kind,
    Node,
    Symbol,
)
from kkt.symbolic.algebra.values import keys_of, value
from kkt.symbolic.reading.attributes import Tracer
from kkt.symbolic.reading.components import Components, Family, NoFormulaError
from kkt.symbolic.reading.glossary import Glossary
from kkt.symbolic.reading.patterns import Patterns
from kkt.symbolic.reading.results import bound_of, expression_of, relation_of, settled
from kkt.symbolic.reading.rows import RandomPoint, Transcriber, agree
from kkt.symbolic.reading.rules import (
    argument_names,
    follow,
    rule_of,
    run,
    run_table,
    visible_names,
)
from kkt.walk import Expr, variables_in

Sides = tuple[Expr, ...]
"""One row: its smaller and larger sides, or just one expression."""


class Case(NamedTuple):
    """The formulas of the sides, for the rows in `domain`."""

    domain: Domain
    sides: tuple[Node, ...]


@dataclass(eq=False)
class Group:
    """The rows of one family that share a multiplier's symbol.

    Attributes:
        cases: empty if they have no formula; `reason` then says why.
        sign: the Lagrangian has sign·multiplier·(first side − second side).
        flipped: the equalities for which `kkt.multiplier` has the other sign.
    """

    family: Family
    side: str | None
    equality: bool
    rows: dict[Key, Row] = field(default_factory=dict)
    cases: list[Case] = field(default_factory=list)
    flipped: set[Key] = field(default_factory=set)
    sign: int = 1
    reason: str = ""

    @property
    def is_bound(self) -> bool:
        return self.family.first.ctype is Var


def says_something(row: Row) -> bool:
    """Unlike the 0 ≤ 0 that `Constraint.Feasible` leaves."""
    are_numbers = all(side.__class__ in native_types for side in (row.smaller, row.larger))
    return not are_numbers or row.smaller != row.larger


class FollowerFormulas:
    def __init__(
        self,
        follower: BlockData,
        objective: ObjectiveData,
        variables: Sequence[Any],
        rows: Sequence[Row],
        data: Mapping[str, Any],
    ) -> None:
        self._position = {id(variable): at for at, variable in enumerate(variables)}
        self.components = components = Components(follower, set(self._position))
        self.variables: dict[Family, dict[Key, Any]] = {}
        for variable in variables:
            family, key = components.address(variable)
            self.variables.setdefault(family, {})[key] = variable
        groups: dict[Any, Group] = {}
        for row in filter(says_something, rows):
            family, key = components.address(row.source)
            place = family, row.side, row.equality
            if place not in groups:
                groups[place] = Group(*place)
            groups[place].rows[key] = row
        self.groups = list(groups.values())
        goal, goal_key = components.address(objective)
        names = dict(data)
        for family in (goal, *(group.family for group in self.groups)):
            names = {**names, **visible_names(rule_of(family.first)), **names}
        self.glossary, self.point = Glossary(components, names), RandomPoint()
        self.transcribe = Transcriber(components, self._has_definition)
        self._tried: set[Symbol] = set()
        self._runs: dict[Family, list[tuple[Domain, Any]]] = {}

        families = (*(group.family for group in self.groups), *self.variables)
        self.glossary.domains.name_sets((f, argument_names(rule_of(f.first))) for f in families)
        # The rules go first, since they show which data have names.
        for group in self.groups:
            self._attempt(group, self._group_by_rule)
        cost = {goal_key: (objective.expr,)}
        found = self._or_none(self._by_rule, goal, cost, expression_of) if not goal_key else None
        if found is None:
            found = self._or_none(self._by_pattern, goal.name, Domain(), {(): (objective.expr,)})
        self.objective = found[0].sides[0] if found else None
        """None if it has no indexed formula."""
        for group in self.groups:
            if not group.cases:
                self._attempt(group, self._group_by_pattern)

    def _attempt(self, group: Group, read: Callable[[Group], list[Case]]) -> None:
        try:
            group.cases = read(group)
        except NoFormulaError as error:
            group.reason, group.flipped = str(error), set()
        if group.flipped:
            self._orient(group)

    def _or_none(self, read: Callable[..., list[Case]], *args: Any) -> list[Case] | None:
        try:
            return read(*args)
        except NoFormulaError:
            return None

    def domain_of(self, family: Family, keys: Sequence[Key], meaning: str) -> Domain:
        declared = self.glossary.domains.declared(family, argument_names(rule_of(family.first)))
        return self.glossary.domains.restricted(declared, keys, meaning)

    def _group_by_rule(self, group: Group) -> list[Case]:
        rows = {key: (row.smaller, row.larger) for key, row in group.rows.items()}
        if group.is_bound:
            pick = lambda result, at: bound_of(result, group.side, group.family.symbol(*at))  # noqa: E731
        else:
            pick = lambda result, _: relation_of(result, group.side, group.equality)  # noqa: E731
        group.flipped = set()
        return self._by_rule(group.family, rows, pick, group.flipped if group.equality else None)

    def _group_by_pattern(self, group: Group) -> list[Case]:
        family = group.family
        if isinstance(family.first, ConstraintList):
            raise NoFormulaError("a ConstraintList has no rule")
        rows, group.flipped = {}, set()
        for key, row in group.rows.items():
            is_flipped = group.equality and row.source.expr.arg(0) is row.larger
            rows[key] = (row.larger, row.smaller) if is_flipped else (row.smaller, row.larger)
            group.flipped |= {key} if is_flipped else set()
        where = f"where {family.name} has {f'a {group.side} limit' if group.side else 'a row'}"
        limit = None
        if group.is_bound:
            end, name = "min" if group.side == "lower" else "max", family.symbol.name
            limit = Symbol(
                f"{name}_{end}", Kind.PARAMETER, tuple, f"the {group.side} bound of {name}"
            )
        return self._by_pattern(family.name, self.domain_of(family, list(rows), where), rows, limit)

    def _orient(self, group: Group) -> None:
        """One sign for the family: that of most rows whose body has its first-declared variable."""
        ranks = {key: self._rank(row.larger) for key, row in group.rows.items()}
        least = min(ranks.values())
        votes = Counter(key in group.flipped for key, rank in ranks.items() if rank == least)
        if votes[True] > votes[False]:
            group.sign, group.flipped = -1, group.rows.keys() - group.flipped

    def _rank(self, expr: Expr) -> int:
        own = (variable for key, variable in variables_in(expr).items() if key in self._position)
        families = {self.components.address(variable)[0] for variable in own}
        return min(map(list(self.variables).index, families), default=len(self.variables))

    def _by_rule(
        self,
        family: Family,
        rows: Mapping[Key, Sides],
        pick: Callable[[Any, tuple[Index, ...]], tuple[Node, ...] | None],
        flipped: set[Key] | None = None,
    ) -> list[Case]:
        cases, left = [], dict(rows)
        for domain, result in self._run(family):
            keys = [key for key in keys_of(domain) if key in rows]
            sides = pick(result, domain.indices) if keys else None
            if sides is not None:
                domain = self.glossary.domains.restricted(
                    domain, keys, f"where {family.name} has a row"
                )
                cases.append(Case(domain, sides))
                self._check(cases[-1], {key: left.pop(key) for key in keys}, flipped)
        if left:
            raise NoFormulaError("some rows do not come from its rule")
        return cases

    def _run(self, family: Family) -> list[tuple[Domain, Any]]:
        if family not in self._runs:
            self._runs[family] = []
            rule = rule_of(family.first)
            if rule is None:
                raise NoFormulaError("it has no rule")
            domain = self.glossary.domains.declared(family, argument_names(rule))
            try:
                cases = run(Tracer(self.glossary, self, follow), family, domain)
                self._runs[family] = [(where, settled(result)) for where, result in cases]
            except Exception as error:  # The user's code, with arguments it was not written for.
                raise NoFormulaError(f"its rule cannot run on symbols ({error})") from error
        return self._runs[family]

    def _check(
        self, case: Case, rows: Mapping[Key, Sides], flipped: set[Key] | None = None
    ) -> None:
        """Every row must be what the formula says, at a random point."""
        for key, sides in rows.items():
            binding = dict(zip(case.domain.indices, key, strict=True))
            try:
                ours = [complex(value(side, binding, self.point)) for side in case.sides]
                theirs = [complex(self.point(side)) for side in sides]
            except (ArithmeticError, LookupError, TypeError, ValueError) as error:
                raise NoFormulaError(f"its formula has no value at {key}") from error
            if all(map(agree, ours, theirs)):
                continue
            if flipped is None or not all(map(agree, ours, theirs[::-1])):
                raise NoFormulaError(f"its row {key} is not what its rule gives now")
            flipped.add(key)

    def _by_pattern(
        self, name: str, domain: Domain, rows: Mapping[Key, Sides], constant: Symbol | None = None
    ) -> list[Case]:
        patterns = Patterns(self.glossary, name, constant)
        sides = tuple(
            patterns.formula(domain, dict(zip(rows, map(self.transcribe, column), strict=True)))
            for column in zip(*rows.values(), strict=True)
        )
        self._check(Case(domain, sides), rows)
        return [Case(domain, sides)]

    def _has_definition(self, symbol: Symbol) -> bool:
        if symbol not in self._tried:
            self._tried.add(symbol)
            family = self.components.of_symbol[symbol]
            rows = {
                key: (member.expr,) for key, member in family.members() if member.expr is not None
            }
            cases = self._or_none(self._by_rule, family, rows, expression_of) or self._or_none(
                lambda: self._by_pattern(family.name, self.domain_of(family, list(rows), ""), rows)
            )
            if cases:
                symbol.definition = Definition(tuple((domain, body) for domain, (body,) in cases))
        return symbol.definition is not None

    def define(self, symbol: Symbol) -> None:
        if not self._has_definition(symbol):
            raise NoFormulaError(f"the Expression {symbol.name} has no formula")

    def define_table(self, symbol: Symbol, letters: Sequence[str], entries: dict[Key, Any]) -> None:
        rule = getattr(self.glossary.data.container_of(symbol), "rule", None)
        names = [*argument_names(rule, skipped=0), *letters][: len(letters)]
        indices = tuple(Index(self.glossary.sets.letter_for(name) or "i") for name in names)
        rows, domain = {key: (expr,) for key, expr in entries.items()}, Domain()
        if indices:
            domain = self.glossary.domains.listed(indices, list(rows), f"the keys of {symbol.name}")
        if rule is None:
            cases = self._by_pattern(symbol.name, domain, rows)
        else:
            results = run_table(Tracer(self.glossary, self, follow), rule, domain)
            cases = [Case(where, (settled(result),)) for where, result in results]
            for case in cases:
                self._check(case, {key: rows[key] for key in keys_of(case.domain)})
        symbol.kind = Kind.EXPRESSION
        symbol.definition = Definition(tuple((where, body) for where, (body,) in cases))

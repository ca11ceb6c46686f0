"""The lines of the conditions in symbols, derived from a follower's indexed formulas."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core.base.objective import ObjectiveData

from kkt.conditions import Stationarity
from kkt.gradient import Gradient
from kkt.symbolic.algebra.derivatives import derivative_terms
from kkt.symbolic.algebra.nodes import (
    ZERO,
    Const,
    Domain,
    Key,
    Kind,
    Node,
    Ref,
    Symbol,
    add,
    lettered,
    minus,
    mul,
    substitute,
    summed,
    with_letters,
)
from kkt.symbolic.algebra.simplify import pruned, simplified, without_elses
from kkt.symbolic.algebra.values import UnboundError, value
from kkt.symbolic.reading.components import Family, NoFormulaError
from kkt.symbolic.reading.follower import FollowerFormulas, Group
from kkt.symbolic.reading.rows import agree

_CHECKED_ROWS = 12
"""Of each family's stationarity, beside the numeric derivative, before it is shown."""


@dataclass(frozen=True)
class Statement:
    """`left relation right` for each member of `domain`.

    Attributes:
        about: the variable of a derivative, or the multiplier of a constraint.
        rows_of: the name of its family, if it is one row of a family that has no formula.
    """

    domain: Domain
    left: Node
    relation: str
    right: Node
    label: str | None = None
    about: Ref | None = None
    rows_of: str | None = None

    def lettered(self) -> "Statement":
        named = lettered(self.domain.indices, {})
        conditions = (
            with_letters(each, named) for each in pruned(self.domain, Domain()).conditions
        )
        return replace(
            self,
            domain=Domain(tuple(named.values()), tuple(conditions)),
            left=with_letters(self.left, named),
            right=with_letters(self.right, named),
            about=self.about and with_letters(self.about, named),
        )


@dataclass(frozen=True)
class Constraint:
    """One case of a family of rows, or one row."""

    group: Group
    domain: Domain
    left: Node
    right: Node
    multiplier: Ref | None
    """None if the family holds no variable of the follower."""

    @property
    def excess(self) -> Node:
        """What the multiplier multiplies in the Lagrangian: for an inequality, minus the slack."""
        return minus(*(self.left, self.right)[:: self.group.sign])

    def states(self, left: Node, relation: str, right: Node, kind: str, **more: Any) -> Statement:
        family = self.group.family
        rows_of = None if self.group.cases else family.name
        label = getattr(family.label, kind)
        return Statement(self.domain, left, relation, right, label, rows_of=rows_of, **more)


class Derivation:
    def __init__(
        self, formulas: FollowerFormulas, objective: ObjectiveData, numeric: Sequence[Stationarity]
    ) -> None:
        self.formulas, self._objective = formulas, objective
        self._numeric = {id(entry.variable): entry.derivative for entry in numeric}
        self.notes: list[str] = []
        self.multipliers = {group: self._multiplier(group) for group in formulas.groups}
        self.constraints = [each for group in formulas.groups for each in self._constraints(group)]
        self.objective = formulas.objective or formulas.transcribe(objective.expr)
        if formulas.objective is None:
            self.notes.append(f"{objective.local_name} is written term by term: it has no pattern.")
        self._minimised = mul(Const(int(objective.sense)), self.objective)
        self.lagrangian = [self._minimised, *(_term(c) for c in self.constraints if c.multiplier)]
        self._remainders = self._derivatives_of_rows()
        self.stationarity = [line for family in formulas.variables for line in self._lines(family)]

    def _multiplier(self, group: Group) -> Symbol:
        family, side = group.family, group.side

        def lookup(key: Key) -> Any:
            multiplier = group.rows[key].multiplier
            return -multiplier if key in group.flipped else multiplier

        if group.is_bound:
            name, meaning = (
                f"mu_{family.symbol.name}",
                f"of the {side} bound of {family.symbol.name}",
            )
        else:
            greek = "lambda" if group.equality else "mu"
            name = family.label.symbol or f"{greek}_{family.first.local_name}"
            meaning = f"of {f'the {side} end of ' if side else ''}{family.name}"
            meaning += f": {family.symbol.meaning}" if family.symbol.meaning else ""
        latex = None if group.is_bound else family.label.latex
        symbol = Symbol(name, Kind.MULTIPLIER, lookup, meaning, latex, side=side)
        for key, row in group.rows.items():
            sign = -1 if key in group.flipped else 1
            self.formulas.transcribe.multipliers[id(row.multiplier)] = mul(
                Const(sign), _at(symbol, key)
            )
        if group.flipped:
            some = [
                row.source.local_name for key, row in group.rows.items() if key in group.flipped
            ]
            listed = ", ".join(some[:3]) + f" and {len(some) - 3} more" * (len(some) > 3)
            self.notes.append(
                f"The multiplier of {family.name} has one sign convention in all its rows. "
                f"kkt.multiplier gives its negative for {listed}."
            )
        return symbol

    def _constraints(self, group: Group) -> Iterator[Constraint]:
        binds, symbol = any(row.binds for row in group.rows.values()), self.multipliers[group]
        for domain, sides in group.cases:
            left, right = (without_elses(side, domain) for side in sides)
            yield Constraint(group, domain, left, right, symbol(*domain.indices) if binds else None)
        if not group.cases:
            self.notes.append(f"{group.family.name} is shown row by row, since {group.reason}.")
            for key, row in group.rows.items():
                left, right = map(self.formulas.transcribe, (row.smaller, row.larger))
                yield Constraint(
                    group, Domain(), left, right, _at(symbol, key) if row.binds else None
                )

    def _derivatives_of_rows(self) -> dict[int, Any]:
        """What the parts that have no formula add to each variable's stationarity."""
        variables = [
            each for family in self.formulas.variables.values() for each in family.values()
        ]
        gradient = Gradient(variables)
        if self.formulas.objective is None:
            gradient.first_variable(self._objective.expr, self._objective)
            gradient.add(self._objective.expr, int(self._objective.sense))
        for group in self.formulas.groups:
            for row in () if group.cases else group.rows.values():
                for side, sign in ((row.smaller, 1), (row.larger, -1)):
                    gradient.first_variable(side, row.source)
                    gradient.add(side, sign, row.multiplier)
        return dict(zip(map(id, variables), gradient.derivatives(), strict=True))

    def _lines(self, family: Family) -> list[Statement]:
        members, label = self.formulas.variables[family], family.label.stationarity
        try:
            return self._indexed_lines(family)
        except (NoFormulaError, UnboundError) as error:
            self.notes.append(
                f"The stationarity of {family.name} is shown row by row, since {error}."
            )
        derivatives = (self.formulas.transcribe(self._numeric[id(v)]) for v in members.values())
        return [
            Statement(Domain(), derivative, "=", ZERO, label, _at(family.symbol, key), family.name)
            for key, derivative in zip(members, derivatives, strict=True)
        ]

    def _indexed_lines(self, family: Family) -> list[Statement]:
        formulas, members = self.formulas, self.formulas.variables[family]
        domain = formulas.domain_of(family, list(members), f"where {family.name} is not fixed")
        domain = Statement(domain, ZERO, "=", ZERO).lettered().domain
        by = family.symbol(*domain.indices)
        parts = [_term(each) for each in self.constraints if each.multiplier and each.group.cases]
        parts = [self._minimised] * (formulas.objective is not None) + parts
        terms = (term for part in parts for term in derivative_terms(substitute(part, {}), by))
        derivative = simplified(terms, domain, formulas.glossary.owner)
        remainders = {key: self._remainders[id(variable)] for key, variable in members.items()}
        written = {key: formulas.transcribe(expr) for key, expr in remainders.items()}
        rows = []
        if not domain.indices:
            derivative = add(derivative, *written.values())
        elif any(node != ZERO for node in written.values()):
            name = family.symbol.name
            meaning = (
                f"the derivative by {name} of what is shown row by row; 0 where it is not given"
            )
            rest = Symbol(f"r_{name}", Kind.AUXILIARY, remainders.__getitem__, meaning)
            derivative = add(derivative, rest(*domain.indices))
            rows = [
                Statement(Domain(), _at(rest, key), "=", node, rows_of=rest.name)
                for key, node in written.items()
                if node != ZERO
            ]
        keys = list(members)
        for key in {*keys[:: max(1, len(keys) // _CHECKED_ROWS)], keys[-1]}:
            ours = value(derivative, dict(zip(domain.indices, key, strict=True)), formulas.point)
            theirs = formulas.point(self._numeric[id(members[key])])
            if not agree(complex(ours), complex(theirs)):
                raise NoFormulaError(f"its formula fails at {key}")
        return [Statement(domain, derivative, "=", ZERO, family.label.stationarity, by), *rows]


def _at(symbol: Symbol, key: Key) -> Ref:
    return symbol(*map(Const, key))


def _term(constraint: Constraint) -> Node:
    assert constraint.multiplier
    return summed(constraint.domain, mul(constraint.multiplier, constraint.excess))

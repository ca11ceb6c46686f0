"""A part of the leader's problem that shares no variable with the rest."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.certify.stakes import Stakes
from bilevel.tolerances import LEADER_ROW_MISS
from kkt.algebra.polynomial import Poly, columns_in, degree, term_values
from kkt.algebra.program import Program, Relation
from kkt.parametric import Responder

_ROUNDING = 1e-12
PARAMETER_ROW = "the followers' parameter"
"""The name of a row that gives a parameter in the leader's own variables."""


@dataclass(frozen=True, eq=False)
class Reaction:
    """A follower, as the leader sees it: columns `outputs` follow from columns `parameters`.

    Attributes:
        weight: if the leader uses it only through weight × its `objective`, that weight. The two
            are aligned if it is positive, and opposed if it is negative.
        objective: the follower's own, minimised, if there is a weight.
        is_part: it is part of a block, and `objective` lacks the terms that it cannot change.
    """

    name: str
    responder: Responder
    parameters: list[int]
    outputs: list[int]
    weight: float | None = None
    objective: Poly | None = None
    is_part: bool = False


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Minimise `program`, with the followers' outputs. It refers to no Pyomo object.

    Attributes:
        starts: parameters worth trying first, the one that does nothing at their head.
        offsets, units: the leader's own number is offset + unit × parameter.
        stakes: for a pessimistic leader only.
    """

    program: Program
    followers: list[Reaction]
    starts: list[Floats]
    offsets: Floats
    units: Floats
    stakes: Stakes | None = None

    def at_stake(self) -> Stakes:
        rows = (row.poly for row in self.program.rows if row.name == PARAMETER_ROW)
        decisions = self.program.columns.needed_by(rows).union(self.parameters)
        return Stakes.of(self.program, self.outputs, decisions)

    def pessimistic(self) -> "Subproblem":
        return replace(self, stakes=self.at_stake())

    @cached_property
    def parameters(self) -> list[int]:
        """The leader's decision, as far as any follower sees it. Each runs from 0 upwards."""
        return sorted({column for follower in self.followers for column in follower.parameters})

    @cached_property
    def upper(self) -> Floats:
        return np.array(self.program.columns.upper)[self.parameters]

    @cached_property
    def outputs(self) -> set[int]:
        return {column for follower in self.followers for column in follower.outputs}

    @cached_property
    def auxiliaries(self) -> list[int]:
        """The leader's other variables."""
        columns = self.program.columns
        return sorted(
            set(range(len(columns)))
            - columns.definitions.keys()
            - self.outputs
            - {*self.parameters}
        )

    @cached_property
    def is_discrete(self) -> bool:
        return self.program.columns.integers.issuperset(self.parameters)

    @cached_property
    def own_rows(self) -> list[Relation]:
        """The linear rows that hold whatever the followers do."""
        theirs = self.outputs | self.program.columns.definitions.keys()
        return [
            row
            for row in self.program.rows
            if degree(row.poly) <= 1 and theirs.isdisjoint(columns_in(row.poly))
        ]

    def point_at(self, parameters: Floats) -> Floats:
        columns = self.program.columns
        point = np.clip(np.zeros(len(columns)), columns.lower, columns.upper)
        point[self.parameters] = parameters
        return point

    def rounded(self, parameters: Floats, digits: int) -> Floats:
        """With the leader's own numbers rounded."""
        return (
            np.round(self.offsets + self.units * parameters, digits) - self.offsets
        ) / self.units

    def fitted(self, parameters: Floats) -> Floats:
        """Within their bounds, and whole where they must be."""
        is_whole = np.isin(self.parameters, list(self.program.columns.integers))
        return np.clip(np.where(is_whole, np.round(parameters), parameters), 0.0, self.upper)


def shortfall(rows: list[Relation], point: Floats) -> float:
    """By how much the rows are missed in all; 0 if by no more than rounding."""
    values, missed = point.tolist(), 0.0
    for row in rows:
        terms = term_values(row.poly, values)
        miss = abs(sum(terms)) if row.equality else -sum(terms)
        if miss <= 0:
            continue
        # Whole numbers carry no error from a solver, so a budget on them holds exactly.
        is_exact = all(values[k] % 1 == 0 for k in columns_in(row.poly))
        if not miss <= (_ROUNDING if is_exact else LEADER_ROW_MISS) * max(
            1.0, sum(map(abs, terms))
        ):
            missed += miss if miss > 0 else np.inf
    return missed

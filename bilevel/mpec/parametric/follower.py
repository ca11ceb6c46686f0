"""Any block that is a linear or convex quadratic program, as a `ParametricFollower`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from pyomo.core.base.var import VarData
from scipy import sparse

from bilevel.arrays import Floats
from bilevel.mpec.parametric.faces import KktPoint, ties_at
from bilevel.mpec.parametric.reduction import NotReducibleError, QuadraticProgram, Reduction
from bilevel.mpec.parametric.solving import FormSolver, least_parameter_sum
from bilevel.tolerances import RANK
from kkt import KktSystem
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, scaled
from kkt.algebra.translate import Translator
from kkt.parametric import (
    Dependence,
    NoResponse,
    Optimality,
    ParametricFollower,
    Responder,
    Response,
    TieSet,
)
from kkt.walk import Expr

_MOST_COUPLED = 1000


class QuadraticFollower(ParametricFollower):
    """The leader may enter its linear costs and its right-hand sides. Make one with `of`."""

    def __init__(self, system: KktSystem, part: Sequence[VarData] | None) -> None:
        kept = None if part is None else set(map(id, part))
        self._variables = [one for one in system.variables if kept is None or id(one) in kept]
        self._rows = [row for row in system.rows if kept is None or id(row.multiplier) in kept]
        self._system, self._size = system, len(self._variables)
        self._translate = translate = Translator(Columns())
        for variable in self._variables:
            translate.column(variable)
        self._hessian: dict[tuple[int, ...], float] = {}
        self._terms: list[Poly] = [{} for _ in range(self._size + len(self._rows))]
        """The cost of each variable, and then the room of each row."""
        self._entries: list[tuple[float, int, int]] = []

    @classmethod
    def of(
        cls, system: KktSystem, part: Sequence[VarData] | None = None
    ) -> "QuadraticFollower | None":
        """None if it is of another kind. `part` has the variables and multipliers of a part."""
        follower = cls(system, part)
        is_read = follower._read_objective() and follower._read_rows()
        return follower if is_read and not follower._translate.columns.definitions else None

    def _read_objective(self) -> bool:
        goal = self._system.objective
        for monomial, coefficient in scaled(self._translate(goal.expr), int(goal.sense)).items():
            own = sum(column < self._size for column in monomial)
            if own == 1:
                self._terms[monomial[0]][monomial[1:]] = coefficient
            elif own == len(monomial) == 2:
                self._hessian[monomial] = coefficient
            elif own:
                return False
        return True

    def _read_rows(self) -> bool:
        for index, row in enumerate(self._rows):
            for monomial, coefficient in self._translate(row.slack).items():
                if not monomial or monomial[0] >= self._size:
                    self._terms[self._size + index][monomial] = coefficient
                elif len(monomial) == 1:
                    self._entries.append((coefficient, index, monomial[0]))
                else:
                    return False
        return True

    def is_intact(self) -> bool:
        return True

    def terms(self) -> Sequence[Expr]:
        variables = self._translate.variables
        return [
            sum(
                math.prod((variables[k] for k in monomial), start=c) for monomial, c in term.items()
            )
            for term in self._terms
            if any(term)
        ]

    def variables(self) -> Sequence[VarData]:
        return [*self._variables, *(row.multiplier for row in self._rows)]

    def responder(
        self, terms: Dependence, outputs: Sequence[int], for_bounds: bool = False
    ) -> "FormResponder | None":
        """A faint cost may pass for a tie. That makes an answer wrong, but a bound only loose."""
        data = np.zeros((len(self._terms), 1 + len(terms.upper)))
        data[:, 0] = [term.get((), 0.0) for term in self._terms]
        data[[any(term) for term in self._terms]] = np.column_stack([terms.offset, terms.weights])
        binds = np.array([row.binds for row in self._rows], dtype=bool)
        try:
            reduction = Reduction(self._program(data), terms.upper)
        except NotReducibleError:
            return None
        if reduction.has_faint_costs and not for_bounds:
            return None
        return FormResponder(reduction, self._size, binds, outputs)

    def _program(self, data: Floats) -> QuadraticProgram:
        """Coupled squares get variables of their own, so that the Hessian is diagonal."""
        size, count = self._size, len(self._rows)
        quadratic, factors = _diagonalised(self._hessian, size)
        values, *places = np.reshape(self._entries, (-1, 3)).T
        rows = sparse.csr_array((values, np.array(places, dtype=int)), shape=(count, size))
        extra = np.zeros((len(factors), data.shape[1]))
        if not (np.isfinite(data).all() and np.isfinite(values).all()):
            raise NotReducibleError
        return QuadraticProgram(
            np.concatenate([quadratic, np.ones(len(factors))]),
            np.vstack([data[:size], extra]),
            sparse.block_array(
                [[rows, None], [sparse.csr_array(factors), -sparse.eye_array(len(factors))]],
                format="csr",
            ),
            np.vstack([data[size:], extra]),
            np.array([row.equality for row in self._rows] + [True] * len(factors), bool),
        )


def _diagonalised(hessian: Mapping[tuple[int, ...], float], size: int) -> tuple[Floats, Floats]:
    """The quadratic part as Σ diagonal·y² + |factors·y|², if it is convex."""
    diagonal = np.array([hessian.get((k, k), 0.0) for k in range(size)])
    coupled = sorted({k for pair in hessian if pair[0] != pair[1] for k in pair})
    if not (diagonal >= 0).all() or len(coupled) > _MOST_COUPLED or not diagonal[coupled].all():
        raise NotReducibleError
    roots = np.sqrt(diagonal[coupled])
    matrix = np.array([[hessian.get((i, j), 0.0) for j in coupled] for i in coupled], ndmin=2)
    matrix = matrix.reshape(len(coupled), len(coupled))
    values, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T) / np.outer(roots, roots))
    if values.min(initial=0.0) < -1e-3 * RANK:
        raise NotReducibleError
    kept = values > 1e-3 * RANK
    factors = np.zeros((kept.sum(), size))
    factors[:, coupled] = (vectors[:, kept] * np.sqrt(values[kept])).T * roots
    diagonal[coupled] = 0.0
    return diagonal, factors


class FormResponder(Responder):
    """Answers by solving the reduced form."""

    units: Floats

    def __init__(
        self, reduction: Reduction, size: int, binds: np.ndarray, outputs: Sequence[int]
    ) -> None:
        self._reduction, self._size, self._binds = reduction, size, binds
        matrix = self._map(np.array(outputs, dtype=np.int64))
        sizes = np.abs(matrix[:, 1:]).max(axis=1, initial=0.0)
        self.units = np.where(sizes > 0, sizes, 1.0)
        self.form = reduction.form(sparse.csr_array(matrix / self.units[:, None]))
        self._solver = FormSolver(self.form)

    def _map(self, chosen: np.ndarray) -> Floats:
        is_primal, rows = chosen < self._size, chosen[chosen >= self._size] - self._size
        primal = self._reduction.variables(chosen[is_primal])
        matrix = np.zeros((len(chosen), primal.shape[1]))
        matrix[is_primal] = primal
        matrix[~is_primal] = self._reduction.multipliers(rows) * self._binds[rows, None]
        return matrix

    @cached_property
    def everything(self) -> sparse.csr_array:
        return sparse.csr_array(self._map(np.arange(self._size + len(self._binds))))

    def respond(self, parameters: Floats, seconds: float = math.inf) -> Response | NoResponse:
        if solved := self._solver.solve(parameters):
            return _FormResponse(self, solved[0])
        least = least_parameter_sum(self.form, 0.0 * parameters, parameters, parameters)
        return NoResponse(least == math.inf)


class _FormResponse(Response):
    def __init__(self, owner: FormResponder, point: KktPoint) -> None:
        self._owner, self._point = owner, point
        self.outputs = point.form.outputs @ point.state

    @property
    def optimality(self) -> Optimality:
        return "convex"

    @cached_property
    def _ties(self) -> tuple[TieSet, TieSet]:
        return ties_at(self._point)

    def ties(self) -> tuple[TieSet, TieSet]:
        primal, dual = (
            one._replace(moves=self._point.form.outputs @ one.moves) for one in self._ties
        )
        for one in (primal, dual):
            one.moves[np.abs(one.moves) < RANK] = 0.0
        return primal, dual

    def solution(self, primal: Floats, dual: Floats) -> tuple[Floats, Mapping[str, float]] | None:
        point, state = self._point, self._point.state
        for kind, amounts in enumerate((primal, dual)):
            if amounts.any():
                state = state + self._ties[kind].moves @ amounts
        first = 1 + len(point.parameters)
        values, multipliers, _ = np.split(
            state[first:], np.cumsum([len(point.values), len(point.slacks)])
        )
        if not replace(point, values=values, multipliers=multipliers).is_optimal():
            return None
        return self._owner.everything @ state, {}

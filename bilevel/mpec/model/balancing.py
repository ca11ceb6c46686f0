"""Units for the columns that make the terms of each polynomial alike in size.

This is the scaling of Curtis and Reid, for monomials: in logarithms, each term gives one linear
equation. They are fitted in the l1 norm, so that one loose limit or small term does not decide.
"""

import math
from collections.abc import Iterable
from enum import IntEnum, auto

import numpy as np
from scipy.sparse.linalg import splu

from bilevel.arrays import Floats
from bilevel.mpec.matrices import Matrix, assembled, diagonal, is_dense
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly
from kkt.deadline import check_deadline

_FIRM, _DISTRUSTED = 10.0, 0.1
_MOST_ROUNDS = 40
_SMALL = 120


class _Kind(IntEnum):
    PLAIN = auto()
    LIMIT = auto()
    """A row's constant, which may be loose or tiny."""
    SUMMAND = auto()
    """One of several terms of an objective, which may well be too small to matter."""


class Balance:
    """The unknowns are log₂ of each column's unit, and then of each polynomial's size."""

    def __init__(self, columns: Columns) -> None:
        self._integers, self._count = columns.integers, len(columns)
        self._entries: list[tuple[int, int, float]] = []
        self._equations: list[tuple[float, float, _Kind]] = []
        for column, (function, argument, exponent) in columns.definitions.items():
            size = self.add_polynomial(argument, 1.0)
            if function in ("power", "abs"):
                self.require([(column, 1.0), (size, -exponent)], 0.0, _FIRM)
                continue
            self.require([(column, 1.0)], 0.0, _FIRM)
            if function != "log":  # The argument of exp or sin is a pure number.
                self.require([(size, 1.0)], 0.0, 1.0)

    def require(
        self,
        terms: Iterable[tuple[int, float]],
        target: float,
        weight: float,
        kind: _Kind = _Kind.PLAIN,
    ) -> None:
        """A wish that Σ coefficient · unknown be `target`."""
        row = len(self._equations)
        self._entries += [(row, k, c) for k, c in terms if k not in self._integers]
        self._equations.append((target, weight, kind))

    def add_polynomial(self, poly: Poly, weight: float, is_objective: bool = False) -> int:
        """Returns the unknown of its size."""
        size, self._count = self._count, self._count + 1
        kind = _Kind.SUMMAND if is_objective and len(poly) > 2 else _Kind.PLAIN
        for monomial, coefficient in poly.items():
            if math.isfinite(coefficient) and coefficient:
                terms = [(size, -1.0), *((column, 1.0) for column in monomial)]
                is_limit = self._integers.issuperset(monomial)
                self.require(
                    terms, -math.log2(abs(coefficient)), weight, _Kind.LIMIT if is_limit else kind
                )
        return size

    def fit(self, finest: bool) -> Floats:
        """Where limits disagree, the small ones decide if `finest`, and otherwise the large."""
        solution = np.zeros(self._count)
        if not self._entries:
            return solution
        rows, places, values = zip(*self._entries, strict=True)
        targets, weights, kinds = map(np.array, zip(*self._equations, strict=True))
        shape = len(targets), self._count
        where = np.array(rows), np.array(places)
        matrix = assembled(np.array(values, float), *where, shape, dense=len(targets) <= _SMALL)
        # What nothing decides keeps the user's unit.
        ridge = diagonal(np.full(self._count, 1e-9), matrix)
        trust = weights
        for _ in range(_MOST_ROUNDS):
            check_deadline()
            weighted = matrix.T @ diagonal(trust, matrix)
            before, solution = solution, _solved(weighted @ matrix + ridge, weighted @ targets)
            if trust is not weights and np.abs(solution - before).max() < 0.1:
                break
            excess = matrix @ solution - targets
            trust = weights / np.maximum(np.abs(excess), 1.0)
            trust[(kinds == _Kind.LIMIT) & ((excess > 0) == finest)] *= _DISTRUSTED
            trust *= np.where(kinds == _Kind.SUMMAND, np.where(excess > 0, 2.0, 0.5), 1.0)
        return np.clip(solution, -200, 200)


def _solved(normal: Matrix, right: Floats) -> Floats:
    if is_dense(normal):
        return np.linalg.solve(normal, right).astype(float)
    return splu(normal.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(right)

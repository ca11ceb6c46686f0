"""All the pairs of a follower as one row: the duality gap is not above zero."""

from collections.abc import Iterable

from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, product, scaled, single, total
from kkt.algebra.program import Program, Relation


def duality_gap(
    columns: Columns, objective: Poly, rows: Iterable[tuple[int, Poly]], own: set[int]
) -> Poly:
    """Σ multiplier · slack at a stationary point, for rows that are linear in the columns `own`.

    With slack = a·y + b and ∇f = Σ multiplier · a, it is y·∇f + Σ multiplier · b: no product of
    a multiplier and a follower variable is left.
    """
    slopes = columns.gradient(objective, own)
    parts = [product(single(column), slope) for column, slope in slopes.items()]
    for multiplier, slack in rows:
        offset = {monomial: c for monomial, c in slack.items() if own.isdisjoint(monomial)}
        parts.append(product(single(multiplier), offset))
    return total(parts)


def add(program: Program, name: str, gap: Poly) -> None:
    program.rows.append(Relation(f"strong duality {name}", scaled(gap, -1.0)))

"""What rounding leaves of a term that should have cancelled."""

from bilevel.tolerances import RESIDUE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Monomial, Poly


def without_residue(poly: Poly, columns: Columns) -> Poly:
    """Only terms that are tiny at every point are dropped."""

    def is_residue(monomial: Monomial, coefficient: float) -> bool:
        return max(map(abs, columns.range_of({monomial: coefficient}))) < RESIDUE

    return {m: c for m, c in poly.items() if not (m and abs(c) < RESIDUE and is_residue(m, c))}

"""Products in a form that a solver is quick with."""

from collections import Counter, defaultdict
from functools import cache

from bilevel.mpec.integer.lattice import is_two_valued, without_squares
from bilevel.tolerances import LARGEST_SAFE_M
from kkt.algebra.polynomial import (
    Monomial,
    Poly,
    collect,
    degree,
    difference,
    single,
    total,
)
from kkt.algebra.program import Program, Relation


def linearised(program: Program) -> Program:
    """With a column for each product of a binary and a bounded factor, after McCormick.

    The envelope is exact wherever one factor is at a bound, as a binary always is.
    """
    columns, envelopes = program.columns.copy(), list[Relation]()

    @cache
    def linear(monomial: Monomial) -> Monomial:
        binary = next((k for k in monomial if is_two_valued(columns, k)), None)
        if len(monomial) < 2 or binary is None:
            return monomial
        at = monomial.index(binary)
        rest = linear(monomial[:at] + monomial[at + 1 :])
        if len(rest) > 1 or not max(map(abs, columns.range_of({rest: 1.0}))) <= LARGEST_SAFE_M:
            return monomial
        other = rest[0]
        column = columns.add("product", *columns.range_of({(binary, other): 1.0}))
        for one, a in ((1, columns.lower[binary]), (-1, columns.upper[binary])):
            for two, b in ((1, columns.lower[other]), (-1, columns.upper[other])):
                terms = ((column,), 1.0), ((binary,), -b), (rest, -a), ((), a * b)
                envelopes.append(Relation("product", collect((m, one * two * c) for m, c in terms)))
        return (column,)

    def restated(poly: Poly) -> Poly:
        if degree(poly) < 2:
            return poly
        return total({linear(m): c} for m, c in without_squares(poly, columns).items())

    objective = restated(program.objective)
    rows = [row._replace(poly=restated(row.poly)) for row in program.rows]
    return Program(columns, objective, rows + envelopes, program.pairs, program.sets)


def factored(program: Program) -> Program:
    """With x·y₁ + x·y₂ + … as x·w, as for a price times a day's output: one product."""
    columns, sums, definitions = program.columns.copy(), dict[object, int](), list[Relation]()

    def restated(poly: Poly) -> Poly:
        products = [m for m in poly if len(m) == 2 and m[0] != m[1]]
        counts = Counter(column for monomial in products for column in monomial)
        cofactors: dict[int, Poly] = defaultdict(dict)
        for monomial in products:
            other, common = sorted(monomial, key=counts.__getitem__)
            cofactors[common][other,] = poly[monomial]
        poly = dict(poly) if products else poly
        for common, cofactor in cofactors.items():
            if len(cofactor) > 1:
                size = max(cofactor.values(), key=abs)
                form = {m: c / size for m, c in cofactor.items()}
                if (key := frozenset(form.items())) not in sums:
                    sums[key] = columns.add("sum", *columns.range_of(form))
                    definitions.append(Relation("sum", difference(form, single(sums[key])), True))
                for (other,) in cofactor:
                    del poly[min(common, other), max(common, other)]
                poly[common, sums[key]] = size
        return poly

    objective = restated(program.objective)
    rows = [row._replace(poly=restated(row.poly)) for row in program.rows]
    return Program(columns, objective, rows + definitions, program.pairs, program.sets)

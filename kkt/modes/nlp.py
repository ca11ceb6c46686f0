"""Each pair as a relaxed product, multiplier · slack <= ε, for a local method to take to zero."""

from kkt.algebra.polynomial import constant, difference, product, single
from kkt.algebra.program import Pair, Program, Relation


def add(program: Program, pair: Pair, relaxation: float) -> None:
    excess = difference(constant(relaxation), product(single(pair.multiplier), pair.slack))
    program.rows.append(Relation(f"product {pair.name}", excess))

"""Each pair as a special ordered set: exact, and needs no bound on anything."""

from kkt.algebra.polynomial import difference, largest_coefficient, single
from kkt.algebra.program import OrderedSet, Pair, Program, Relation

_FAR, _NEARER = 1e8, 1e6


def add(program: Program, pair: Pair) -> None:
    slack = program.column_for(f"slack {pair.name}", pair.slack)
    program.sets.append(OrderedSet((slack, pair.multiplier)))


def add_safely(program: Program, pair: Pair) -> None:
    """As `add`, but a far limit is relaxed: its multiplier is zero until part of the way there.

    A column that equals 1e15 − y would let a solver know y only to the nearest tenth.
    """
    size = largest_coefficient(pair.slack)
    if pair.slack.get((), 0.0) <= _FAR * size:
        return add(program, pair)
    name, nearer = f"slack {pair.name}", {**pair.slack, (): _NEARER * size or 1.0}
    slack = program.columns.add(name, 0.0)
    program.rows.append(Relation(name, difference(single(slack), nearer)))
    program.sets.append(OrderedSet((slack, pair.multiplier)))
    return None

"""Each pair as a special ordered set: exact, and needs no bound on anything."""

from kkt.algebra.program import OrderedSet, Pair, Program


def add(program: Program, pair: Pair) -> None:
    slack = program.column_for(f"slack {pair.name}", pair.slack)
    program.sets.append(OrderedSet((slack, pair.multiplier)))

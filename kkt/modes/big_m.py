"""Each pair by a binary z: multiplier <= M·z and slack <= M·(1 − z). Exact if the Ms are bounds."""

from kkt.algebra.polynomial import difference
from kkt.algebra.program import Pair, Program, Relation


def add(program: Program, pair: Pair, slack_m: float, multiplier_m: float) -> None:
    active = program.columns.add(f"active {pair.name}", 0.0, 1.0, integer=True)
    program.rows += [
        Relation(f"multiplier M {pair.name}", {(active,): multiplier_m, (pair.multiplier,): -1.0}),
        Relation(
            f"slack M {pair.name}", difference({(): slack_m, (active,): -slack_m}, pair.slack)
        ),
    ]

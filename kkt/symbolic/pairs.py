"""Complementarity in symbols: as it is, and as `kkt.modes` states it to a solver."""

from collections.abc import Callable, Iterator

from kkt.symbolic.algebra.nodes import (
    ONE,
    ZERO,
    Call,
    Const,
    Kind,
    Ref,
    Symbol,
    minus,
    mul,
)
from kkt.symbolic.statements import Constraint, Statement

Companion = Callable[[str, str], Ref]
"""From a letter and a meaning to a new symbol that goes with the multiplier."""


def _product(pair: Constraint, multiplier: Ref, _: Companion) -> Iterator[Statement]:
    yield pair.states(mul(multiplier, minus(pair.right, pair.left)), "=", ZERO, "complementarity")


def _big_m(pair: Constraint, multiplier: Ref, new: Companion) -> Iterator[Statement]:
    active = new("z", "1 if {} may bind")
    multiplier_m = new("M", "a bound on the multiplier of {}")
    slack_m = new("N", "a bound on the slack of {}")
    yield pair.states(multiplier, "<=", mul(multiplier_m, active), "complementarity")
    room = mul(slack_m, minus(ONE, active))
    yield pair.states(minus(pair.right, pair.left), "<=", room, "complementarity")
    yield pair.states(active, "in", Call("set", (ZERO, ONE)), "complementarity")


def _sos1(pair: Constraint, multiplier: Ref, new: Companion) -> Iterator[Statement]:
    slack = new("s", "the slack of {}")
    yield pair.states(slack, "=", minus(pair.right, pair.left), "complementarity")
    yield pair.states(Call("set", (slack, multiplier)), "is", Const("SOS1"), "complementarity")


MODES = {
    "kkt": ("Complementarity", _product),
    "big_m": ("Complementarity, by big-M", _big_m),
    "sos1": ("Complementarity, by special ordered sets", _sos1),
}


def complementarity(pairs: list[Constraint], mode: str) -> Iterator[Statement]:
    made: dict[tuple[Symbol, str], Symbol] = {}
    for pair in pairs:
        assert pair.multiplier
        multiplier = pair.multiplier

        def new(letter: str, meaning: str, of: Ref = multiplier, pair: Constraint = pair) -> Ref:
            if (of.symbol, letter) not in made:
                family, side = pair.group.family, pair.group.side
                own = family.symbol.name if pair.group.is_bound else family.first.local_name
                row = f"the {side} limit of {own}" if side else own
                made[of.symbol, letter] = Symbol(
                    f"{letter}_{own}", Kind.AUXILIARY, _no_value, meaning.format(row), side=side
                )
            return made[of.symbol, letter](*of.args)

        yield from MODES[mode][1](pair, multiplier, new)


def _no_value(key: tuple[object, ...]) -> None:
    raise KeyError(key)

"""All that is shown, in order: the sections of statements, the table of symbols, the notes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

from kkt.symbolic.algebra.nodes import (
    ZERO,
    Add,
    Call,
    Const,
    Domain,
    Index,
    Kind,
    Node,
    Ref,
    Sum,
    Symbol,
    terms_of,
    walk,
)
from kkt.symbolic.algebra.values import current, is_pyomo_number
from kkt.symbolic.pairs import MODES, complementarity
from kkt.symbolic.reading.components import NoFormulaError
from kkt.symbolic.reading.follower import FollowerFormulas
from kkt.symbolic.statements import Derivation, Statement

LAGRANGIAN = Symbol("L", Kind.OPERATOR, tuple, latex=r"\mathcal{L}")
_MEMBERS_SHOWN = 6


class Entry(NamedTuple):
    """A line of the table of symbols."""

    example: Node
    kind: str
    meaning: str


@dataclass(frozen=True)
class Document:
    sections: dict[str, list[Statement]]
    table: list[Entry]
    notes: list[str]
    maps: set[Symbol]
    """The data that stand as subscripts, such as each generator's bus."""


def document_of(derivation: Derivation, is_maximised: bool, mode: str) -> Document:
    constraints = derivation.constraints
    pairs = [each for each in constraints if each.multiplier and not each.group.equality]
    feasibility = [
        each.states(each.left, "=" if each.group.equality else "<=", each.right, "feasibility")
        for each in constraints
    ]
    unknowns = Call("set", tuple(family.symbol() for family in derivation.formulas.variables))
    goal = Statement(Domain(), unknowns, "max" if is_maximised else "min", derivation.objective)
    problem = [
        replace(s, about=c.multiplier) for s, c in zip(feasibility, constraints, strict=True)
    ]
    lagrangian = Add(tuple(term for part in derivation.lagrangian for term in terms_of(part)))
    sections = {
        "Problem": [goal, *problem],
        "Definitions": [],
        "Lagrangian": [Statement(Domain(), LAGRANGIAN(), "=", lagrangian)],
        "Stationarity": derivation.stationarity,
        "Primal feasibility": feasibility,
        "Dual feasibility": [
            c.states(c.multiplier, ">=", ZERO, "sign") for c in pairs if c.multiplier
        ],
        MODES[mode][0]: list(complementarity(pairs, mode)),
    }
    sections["Definitions"] = list(_definitions(_nodes(sections["Problem"]), set()))
    sections = {title: [s.lettered() for s in lines] for title, lines in sections.items() if lines}
    everything = [node for lines in sections.values() for node in _nodes(lines)]
    subscripts = (arg for node in everything if isinstance(node, Ref) for arg in node.args)
    maps = {a.symbol for a in subscripts if isinstance(a, Ref) and a.symbol.kind is Kind.PARAMETER}
    return Document(sections, _table(everything, derivation.formulas), derivation.notes, maps)


def _nodes(statements: Iterable[Statement]) -> Iterator[Node]:
    for each in statements:
        sides = (each.right,) if each.relation in ("min", "max") else (each.left, each.right)
        yield from walk(*each.domain.conditions, *sides, *filter(None, [each.about]))


def _definitions(nodes: Iterable[Node], done: set[Symbol]) -> Iterator[Statement]:
    for node in nodes:
        if isinstance(node, Ref) and node.symbol.definition and node.symbol not in done:
            done.add(node.symbol)
            for domain, body in node.symbol.definition.cases:
                yield from _definitions(walk(body), done)
                yield Statement(domain, node.symbol(*domain.indices), "=", body)


def _table(nodes: list[Node], formulas: FollowerFormulas) -> list[Entry]:
    examples: dict[Symbol, Ref] = {}
    for ref in nodes:
        if isinstance(ref, Ref) and ref.symbol.kind is not Kind.OPERATOR:
            known = examples.setdefault(ref.symbol, ref)
            examples[ref.symbol] = min(known, ref, key=_awkwardness)
    order = list(Kind)
    table = [
        Entry(_general(ref, formulas), ref.symbol.kind, _meaning(ref, formulas))
        for ref in sorted(
            examples.values(), key=lambda r: (order.index(r.symbol.kind), bool(r.args))
        )
    ]
    if any(isinstance(node, Sum) and not node.domain.indices for node in nodes):
        example = Sum(Domain((), (Const("…"),)), Const(1))  # type: ignore[arg-type]
        table.append(
            Entry(example, "indicator", "1 where the condition holds; elsewhere the term is absent")
        )
    return table


def _awkwardness(ref: Ref) -> int:
    return sum(arg.letter.count("'") if isinstance(arg, Index) else 5 for arg in ref.args)


def _general(ref: Ref, formulas: FollowerFormulas) -> Ref:
    """With an index for each subscript, where the model says which."""
    family = formulas.components.of_symbol.get(ref.symbol)
    if family is None or all(isinstance(arg, Index) for arg in ref.args):
        return ref
    try:
        domain = formulas.glossary.domains.declared(family)
    except NoFormulaError:
        return ref
    return Statement(domain, ref.symbol(*domain.indices), "=", ZERO).lettered().left  # type: ignore[return-value]


def _meaning(ref: Ref, formulas: FollowerFormulas) -> str:
    symbol = ref.symbol
    family = formulas.components.of_symbol.get(symbol)
    parts = [symbol.meaning or (family.name if family and family.name != symbol.name else "")]
    if symbol.kind is Kind.SET and not ref.args:
        parts.append(_listed(list(symbol.lookup(()))))
    elif symbol.kind is Kind.PARAMETER:
        keys = formulas.glossary.data.keys_seen(symbol) if ref.args else [()]
        entries = [each for _, each in family.members()] if family else map(symbol.lookup, keys)
        parts.append(_extent(list(entries)))
    return ": ".join(filter(None, parts))


def _extent(entries: list[Any]) -> str:
    if any(is_pyomo_number(each) and not each.is_fixed() for each in entries):
        return "depends on the leader's variables"
    values = [current(each) if is_pyomo_number(each) else each for each in entries]
    numbers = [float(each) + 0 for each in values if isinstance(each, Real)]
    ends = dict.fromkeys(f"{end(numbers):.6g}" for end in (min, max) if numbers)
    return " to ".join(ends)


def _listed(members: list[object]) -> str:
    shown = [str(member).replace("'", "") for member in members]
    if len(shown) <= _MEMBERS_SHOWN:
        return "{" + ", ".join(shown) + "}"
    return f"{{{', '.join(shown[:3])}, …, {shown[-1]}}}, {len(shown)} in all"

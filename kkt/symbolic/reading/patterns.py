"""An indexed formula for rows that come with no rule, such as `Objective(expr=sum(...))`.

Terms of one shape become one sum. Their numbers and subscripts are looked for among the model's
named data, and get a new name if they are not there.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from kkt.symbolic.algebra.nodes import (
    Add,
    Call,
    Const,
    Domain,
    Index,
    Key,
    Node,
    Ref,
    Sum,
    Symbol,
    add,
    free_indices,
    mul,
    power,
    product,
    split,
    substitute,
    summed,
    terms_of,
    walk,
)
from kkt.symbolic.algebra.values import UnboundError, keys_of
from kkt.symbolic.reading.components import NoFormulaError
from kkt.symbolic.reading.glossary import Glossary
from kkt.symbolic.reading.matching import Matcher

_MOST_SHAPES = 12
_FEW = 3
"""So many terms are written one by one, unless they are those of a whole set."""


class _Term(NamedTuple):
    row: Key
    number: float
    factors: tuple[Node, ...]


class Patterns:
    def __init__(self, glossary: Glossary, name: str, constant: Symbol | None = None) -> None:
        """`name` is that of the rows. `constant` is a model for the symbol of their constants."""
        self._glossary, self._name = glossary, name
        self._match, self._constant = Matcher(glossary), constant

    def formula(self, domain: Domain, rows: dict[Key, Node]) -> Node:
        """`rows` has a formula with constant subscripts for each member of `domain`."""
        shapes: dict[Any, list[_Term]] = {}
        seen: Counter[Any] = Counter()
        # b·(δ[i] − δ[j]) stays whole if each row has one such term.
        brackets = (sum(_is_bracket(split(t)[1]) for t in terms_of(row)) for row in rows.values())
        distribute = len(rows) == 1 or max(brackets) > 1
        for row, node in rows.items():
            for number, factors in _terms(node, distribute):
                shape = tuple(map(_shape, factors))
                same = row, shape, tuple(ref.args for ref in _leaves(factors))
                seen[same] += 1
                shapes.setdefault((shape, seen[same]), []).append(_Term(row, number, factors))
        if len(shapes) > _MOST_SHAPES:
            raise NoFormulaError("its terms follow no common pattern")
        parts = []
        for terms in shapes.values():
            if not terms[0].factors:
                numbers = dict.fromkeys(rows, 0.0) | {term.row: term.number for term in terms}
                meaning = f"the constant in {self._name}"
                parts.append(self._match.numbers(domain.indices, numbers, meaning, self._constant))
            else:
                parts += [self._sum(domain, alike) for alike in _by_sign(terms, len(rows))]
        return _gathered(parts)

    def _sum(self, outer: Domain, terms: list[_Term]) -> Node:
        inner, keys = self._indices(outer, terms)
        whole = outer.times(inner)
        if not outer.indices and len(terms) <= _FEW and len(keys_of(whole)) > len(terms):
            return add(*(product(term.number, term.factors) for term in terms))
        names = " and ".join(dict.fromkeys(ref.symbol.name for ref in _leaves(terms[0].factors)))
        numbers = {key: term.number for key, term in zip(keys, terms, strict=True)}
        padded = dict.fromkeys(keys_of(whole), 0.0) | numbers
        factors = [term.factors for term in terms]
        number = self._match.known(whole.indices, padded) if len(padded) > len(numbers) else None
        if number is None or any(not isinstance(factor, Ref) for factor in factors[0]):
            whole = self._glossary.domains.restricted(
                whole, keys, f"where {self._name} has {names}"
            )
            meaning = f"the coefficient of {names} in {self._name}"
            number = self._match.numbers(whole.indices, numbers, meaning)
        body = (
            self._factor(whole, dict(zip(keys, column, strict=True)))
            for column in zip(*factors, strict=True)
        )
        own = tuple(each for each in whole.conditions if each not in outer.conditions)
        return summed(Domain(inner.indices, own), mul(number, *body))

    def _indices(self, outer: Domain, terms: list[_Term]) -> tuple[Domain, list[Key]]:
        """As many new indices as tell the terms of a row apart, and the values of all indices."""
        keys, inner = [term.row for term in terms], Domain()
        for refs in zip(*(_leaves(term.factors) for term in terms), strict=True):
            if len(set(keys)) == len(keys):
                break
            declared = self._declared(refs[0])
            args: dict[Index, Node] = {}
            new: list[Index] = []
            is_factor = refs[0] in terms[0].factors
            for at, index in _steadiest_first(declared.indices, refs, terms):
                column = [ref.args[at].value for ref in refs]
                known = outer.indices + inner.indices + tuple(new)
                found = self._match.plain(known, list(zip(keys, column, strict=True)))
                if found is None and (is_factor or len(set(keys)) < len(keys)):
                    found = Index(index.letter)
                    new.append(found)
                    keys = [(*key, label) for key, label in zip(keys, column, strict=True)]
                if found is not None:
                    args[index] = found
            conditions = (
                substitute(each, args)
                for each in declared.conditions
                if free_indices(each) <= args.keys()
            )
            inner = inner.times(
                Domain(tuple(new), tuple(c for c in conditions if free_indices(c) & set(new)))
            )
        try:
            if set(keys) <= set(keys_of(outer.times(inner))):
                return inner, keys
        except UnboundError:
            pass
        size = len(outer.indices)
        own = list(dict.fromkeys(key[size:] for key in keys))
        return self._glossary.domains.listed(inner.indices, own, f"the terms of {self._name}"), keys

    def _declared(self, ref: Ref) -> Domain:
        family = self._glossary.components.of_symbol.get(ref.symbol)
        return self._glossary.domains.declared(family) if family else Domain()

    def _factor(self, domain: Domain, each: dict[Key, Any]) -> Node:
        first = next(iter(each.values()))
        if isinstance(first, Add):
            return self.formula(domain, each)
        parts = [
            {key: node.args[at] for key, node in each.items()} for at in range(len(first.args))
        ]
        if isinstance(first, Call):
            args = tuple(self.formula(domain, part) for part in parts)
            return power(*args) if first.name == "pow" else Call(first.name, args)
        meaning = f"which {first.symbol.name} stands in {self._name}"
        labels = ({key: node.value for key, node in part.items()} for part in parts)
        letters = (index.letter for index in self._declared(first).indices)
        return first.symbol(
            *(
                self._match.labels(domain.indices, column, letter, meaning)
                for column, letter in zip(labels, letters, strict=True)
            )
        )


def _gathered(parts: list[Node]) -> Node:
    """The sum of `parts`, with one Σ for those that run over the same members."""
    sums: list[tuple[Domain, list[Node]]] = []
    for number, factors in (split(term) for part in parts for term in terms_of(part)):
        domain, body = Domain(), product(1, factors)
        if isinstance(body, Sum) and body.domain.indices:
            domain, body = body.domain, body.body
        for other, bodies in sums:
            same = dict(zip(domain.indices, other.indices, strict=False))
            if len(domain.indices) == len(other.indices) and {
                substitute(each, same) for each in domain.conditions
            } == set(other.conditions):
                bodies.append(mul(Const(number), substitute(body, same)))
                break
        else:
            sums.append((domain, [mul(Const(number), body)]))
    return add(*(summed(domain, add(*bodies)) for domain, bodies in sums))


def _terms(node: Node, distribute: bool) -> Iterator[tuple[float, tuple[Node, ...]]]:
    for number, factors in map(split, terms_of(node)):
        if distribute and _is_bracket(factors):
            yield from ((number * n, f) for n, f in _terms(factors[0], distribute))
        else:
            yield number, factors


def _is_bracket(factors: tuple[Node, ...]) -> bool:
    return len(factors) == 1 and isinstance(factors[0], Add)


def _shape(factor: Node) -> Any:
    if isinstance(factor, Ref):
        return factor.symbol, len(factor.args)
    first = next((ref.symbol for ref in walk(factor) if isinstance(ref, Ref)), None)
    return getattr(factor, "name", "sum"), first


def _leaves(factors: Sequence[Node]) -> list[Ref]:
    """The first reference in each factor: those that are factors themselves, longest first."""
    firsts = [(f, next((r for r in walk(f) if isinstance(r, Ref)), None)) for f in factors]
    pairs = [
        (factor is not ref, -len(ref.args), at, ref)
        for at, (factor, ref) in enumerate(firsts)
        if ref
    ]
    return [pair[-1] for pair in sorted(pairs)]


def _steadiest_first(
    indices: tuple[Index, ...], refs: Sequence[Ref], terms: list[_Term]
) -> list[tuple[int, Index]]:
    """In Σ_t (Σ_g p[g, t])², it is t that tells the squares apart."""
    same = [r for r in walk(*terms[0].factors) if isinstance(r, Ref) and r.symbol is refs[0].symbol]
    if refs[0] in terms[0].factors:
        return list(enumerate(indices))
    return sorted(enumerate(indices), key=lambda pair: len({ref.args[pair[0]] for ref in same}) > 1)


def _by_sign(terms: list[_Term], rows: int) -> list[list[_Term]]:
    """e[t] − e[t−1] is two terms, not a sum. So is what flows in less what flows out."""
    halves = [[term for term in terms if (term.number > 0) == sign] for sign in (True, False)]
    is_single = all(len({term.row for term in half}) == len(half) for half in halves)
    has_both = len({term.row for term in terms}) < len(terms)
    is_unit = all(abs(term.number) == 1 for term in terms)
    is_split = (is_single and has_both and rows > 1) or is_unit
    return [half for half in halves if half] if is_split else [terms]

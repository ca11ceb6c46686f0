"""Bringing a derivative to the form that one would write by hand.

An index that an equation determines is replaced. The data then decide which conditions say
nothing, which terms never occur, and which cases add up to a whole.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, combinations

from kkt.symbolic.algebra.derivatives import Term
from kkt.symbolic.algebra.nodes import (
    Add,
    Compare,
    Condition,
    Const,
    Domain,
    Index,
    Kind,
    Member,
    Node,
    Ref,
    Sum,
    Symbol,
    add,
    free_indices,
    lettered,
    minus,
    mul,
    product,
    rebuilt,
    split,
    substitute,
    summed,
    terms_of,
    walk,
    with_letters,
)
from kkt.symbolic.algebra.values import UnboundError, holds, is_member, members

_MOST_CASES = 6
"""Beyond so many cases, only all of them together are tried as one term."""

Owner = Callable[[Member], tuple[Condition, Condition] | None]
"""Restates g ∈ G[b] as g ∈ G and bus[g] = b, if no g is in two of the sets."""


def simplified(terms: Iterable[Term], outer: Domain, owner: Owner) -> Node:
    """The sum of `terms`, for the indices of `outer`, which have their final letters."""
    named = {index: index for index in outer.indices}
    by_body: dict[tuple[tuple[Index, ...], Node], list[tuple[Condition, ...]]] = {}
    by_set: dict[Symbol, str] = {}
    for term in terms:
        domain, body = _alike(_eliminated(term, owner), by_set)
        if next(members(_joined(domain, outer), {}), None) is None:
            continue
        letters = lettered(domain.indices, named)
        indices = tuple(letters[index] for index in domain.indices)
        conditions = tuple(with_letters(each, letters) for each in pruned(domain, outer).conditions)
        for part in terms_of(with_letters(body, letters)):
            by_body.setdefault((indices, part), []).append(conditions)
    groups: dict[tuple[tuple[Index, ...], frozenset[Condition]], tuple[Domain, list[Node]]] = {}
    for (indices, body), cases in by_body.items():
        for conditions in _merged(indices, cases, outer):
            group = indices, frozenset(conditions)
            groups.setdefault(group, (Domain(indices, conditions), []))[1].append(body)
    parts = [
        add(*bodies) if domain == Domain() else summed(domain, _factored(add(*bodies)))
        for domain, bodies in groups.values()
    ]
    return add(*parts)


def _alike(term: Term, letters: dict[Symbol, str]) -> Term:
    """With one letter for each set, so that sums over it can be joined."""
    new: dict[Index, Index] = {index: index for index in term.domain.indices}
    for each in term.domain.conditions:
        own = [item for item in getattr(each, "items", ()) if item in new]
        if isinstance(each, Member) and len(own) == 1:
            new[own[0]] = Index(letters.setdefault(each.of.symbol, own[0].letter))
    conditions = tuple(substitute(each, new) for each in term.domain.conditions)
    return Term(Domain(tuple(new.values()), conditions), substitute(term.body, new))


def without_elses(node: Node, outer: Domain) -> Node:
    """The sums of `node`, less each "and not the case before" that the data make needless."""
    if not isinstance(node, Sum):
        return rebuilt(node, lambda child: without_elses(child, outer))
    is_else = len(node.domain.conditions) > 2
    domain = pruned(node.domain, outer, lambda c: is_else and getattr(c, "operator", "") == "!=")
    return summed(domain, without_elses(node.body, outer.times(domain)))


def _joined(domain: Domain, outer: Domain) -> Domain:
    """The term's own conditions go first, since they lead to the outer indices at once."""
    return Domain(outer.indices + domain.indices, domain.conditions + outer.conditions)


def _eliminated(term: Term, owner: Owner) -> Term:
    domain, body = term
    while True:
        # t = k and t = 1 should leave λ[k] where k = 1, like the terms of the other cases.
        found = min(_solutions(domain), key=lambda each: isinstance(each[2], Const), default=None)
        if found is None:
            restated = _restated(domain, owner)
            if restated is None:
                return Term(domain, body)
            domain = restated
            continue
        used, index, solution = found
        at = {index: solution}
        kept = (substitute(each, at) for each in domain.conditions if each is not used)
        domain = Domain(tuple(each for each in domain.indices if each != index)).where(*kept)
        body = substitute(body, at)


def _solutions(domain: Domain) -> Iterator[tuple[Condition, Index, Node]]:
    """Equations that give an index of the sum, without losing the set that another runs over."""
    for condition in domain.conditions:
        if isinstance(condition, Compare) and condition.operator == "==":
            for one, other in (condition.args, condition.args[::-1]):
                for index in domain.indices:
                    solution = _solved(one, other, index)
                    if solution is not None and _stays_bound(domain, condition, index, solution):
                        yield condition, index, solution


def _solved(left: Node, right: Node, index: Index) -> Node | None:
    if index in free_indices(right):
        return None
    if left == index:
        return right
    if isinstance(left, Add) and index in left.args:
        rest = minus(left, index)
        return None if index in free_indices(rest) else minus(right, rest)
    if isinstance(left, Ref) and left.symbol.inverse and len(left.args) == 1:
        return _solved(left.args[0], left.symbol.inverse(right), index)
    return None


def _stays_bound(domain: Domain, used: Condition, index: Index, solution: Node) -> bool:
    kept = (substitute(each, {index: solution}) for each in domain.conditions if each is not used)
    return _is_bound(Domain(tuple(each for each in domain.indices if each != index)).where(*kept))


def _is_bound(domain: Domain) -> bool:
    try:
        members(domain, {})
    except UnboundError:
        return False
    return True


def _has_sets(domain: Domain) -> bool:
    """Whether each index runs over a set, as the reader expects."""
    return _is_bound(Domain(domain.indices, tuple(filter(is_member, domain.conditions))))


def _restated(domain: Domain, owner: Owner) -> Domain | None:
    """With Σ_b Σ_{g ∈ G[b]} turned about, so that b can be replaced."""
    for at, condition in enumerate(domain.conditions):
        if isinstance(condition, Member) and not condition.negated:
            is_summed = len(condition.of.args) == 1 and condition.of.args[0] in domain.indices
            pair = owner(condition) if is_summed else None
            if pair:
                rest = domain.conditions[:at] + pair + domain.conditions[at + 1 :]
                return Domain(domain.indices, rest)
    return None


def pruned(domain: Domain, outer: Domain, may_go: Callable[[Condition], bool] = bool) -> Domain:
    """Without the conditions that the others imply."""
    own = set(domain.indices)
    conditions = [each for each in domain.conditions if each not in outer.conditions]
    for condition in sorted(filter(may_go, conditions[::-1]), key=is_member):
        if isinstance(condition, Compare) and condition.operator == "==":
            links = free_indices(condition)
            if links & own and links - own:  # It would be wrong to drop with other data.
                continue
        rest = Domain(domain.indices, tuple(each for each in conditions if each != condition))
        if _has_sets(rest) and all(
            holds(condition, at) for at in members(_joined(rest, outer), {})
        ):
            conditions.remove(condition)
    return Domain(domain.indices, tuple(conditions))


def _merged(
    indices: tuple[Index, ...], cases: list[tuple[Condition, ...]], outer: Domain
) -> list[tuple[Condition, ...]]:
    """One term for the cases of a rule that share it: [t = 1]·λ + [t > 1]·λ is λ."""
    if len(cases) == 1:
        return cases
    candidates = tuple(dict.fromkeys(chain(*cases)))
    true_in = []
    for case in cases:
        found = list(members(_joined(Domain(indices, case), outer), {}))
        true_in.append({c for c in candidates if c in case or all(holds(c, at) for at in found)})
    for size in range(len(cases), 1, -1) if len(cases) <= _MOST_CASES else (len(cases),):
        for chosen in combinations(range(len(cases)), size):
            shared = tuple(c for c in candidates if all(c in true_in[at] for at in chosen))
            common = Domain(indices, shared)
            if _has_sets(common) and all(
                sum(all(holds(each, at) for each in cases[k]) for k in chosen) == 1
                for at in members(_joined(common, outer), {})
            ):
                rest = [case for at, case in enumerate(cases) if at not in chosen]
                return _merged(indices, [pruned(common, outer).conditions, *rest], outer)
    return cases


def _factored(node: Node) -> Node:
    """b·λ − b·γ as b·(λ − γ)."""
    groups: dict[frozenset[Node], list[Node]] = {}
    for term in terms_of(node):
        others = frozenset(factor for factor in split(term)[1] if not _has_multiplier(factor))
        groups.setdefault(others, []).append(term)
    parts = [_with_common_factor(terms) for terms in groups.values()]
    return _with_common_factor(
        [term for part in parts for term in terms_of(part)] if len(parts) > 1 else parts
    )


def _with_common_factor(parts: list[Node]) -> Node:
    terms = [split(term) for term in parts]
    if len(terms) < 2:
        return add(*parts)
    common = [
        factor
        for factor in terms[0][1]
        if all(factor in factors for _, factors in terms) and not _has_multiplier(factor)
    ]
    sign = -1 if terms[0][0] < 0 else 1
    rest = (product(sign * n, tuple(f for f in factors if f not in common)) for n, factors in terms)
    return mul(product(sign, tuple(common)), add(*rest))


def _has_multiplier(node: Node) -> bool:
    return any(isinstance(ref, Ref) and ref.symbol.kind is Kind.MULTIPLIER for ref in walk(node))

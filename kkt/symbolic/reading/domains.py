"""What stands after ∀ or under Σ: a component's index sets, narrowed to the rows that it has."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, combinations
from typing import Any

from kkt.families import as_index
from kkt.symbolic.algebra.nodes import Compare, Condition, Const, Domain, Index, Key, Member, Ref
from kkt.symbolic.algebra.values import UnboundError, holds, keys_of
from kkt.symbolic.reading.components import Components, Family, NoFormulaError, is_declared
from kkt.symbolic.reading.sets import SPARE_LETTERS, Sets

_MOST_EXCEPTIONS = 2
"""Beyond so many, the members that a domain lacks are not listed, and it gets a set of its own."""


class Domains:
    def __init__(self, components: Components, sets: Sets) -> None:
        self._components, self._sets = components, sets

    def name_sets(self, families: Iterable[tuple[Family, Sequence[str]]]) -> None:
        """After the arguments of the rules, the largest first: range(1, 24) is a part of T."""
        found: list[tuple[Any, str | None]] = []
        for family, names in families:
            factors = _factors(family.first)
            if all(factor.dimen == 1 and factor.isfinite() for factor in factors):
                letters = [*(family.label.indices or map(self._sets.letter_for, names))]
                found += zip(factors, letters or [None] * len(factors), strict=False)
        for factor, letter in sorted(found, key=lambda pair: (not pair[1], -len(pair[0]))):
            if is_declared(factor) and letter:
                self._sets.letters.setdefault(self._components.address(factor)[0].symbol, letter)
            elif not is_declared(factor) and not self._sets.superset(factor, letter):
                self._sets.of(list(factor), letter)

    def declared(self, family: Family, names: Sequence[str] = ()) -> Domain:
        """What a family is indexed by. `names` are the arguments of its rule, if it has one."""
        keys = [key for key, _ in family.members()]
        sizes = {len(key) for key in keys}
        if len(sizes) > 1:
            raise NoFormulaError("its indices differ in length")
        size = sizes.pop() if sizes else 0
        depth = len(next(iter(family.copies)))
        own = family.label.indices or map(self._sets.letter_for, names)
        given = [*[None] * depth, *own, *[None] * size][:size]
        used = [self._sets.letters.get((family.symbol, at)) for at in range(size)]
        try:
            domain = self._product(family, given, used)
            if len(domain.indices) == size and set(keys) <= set(keys_of(domain)):
                return domain
        except (NoFormulaError, UnboundError):
            pass
        letters = (given[at] or used[at] or SPARE_LETTERS[at % 8] for at in range(size))
        return self.listed(tuple(map(Index, letters)), keys, f"the indices of {family.name}")

    def _product(self, family: Family, given: list[str | None], used: list[str | None]) -> Domain:
        """`given` are the letters of the family's own rule, and `used` those of other rules."""
        domain = Domain()
        for factor in chain(*map(_factors, family.path)):
            at, size = len(domain.indices), factor.dimen
            if not factor.isfinite() or not isinstance(size, int) or at + size > len(given):
                raise NoFormulaError
            letters = [given[k] or used[k] for k in range(at, at + size)]
            if size > 1 and not is_declared(factor) and all(letters):
                indices = tuple(Index(letter or "") for letter in letters)
                domain = domain.times(
                    self.listed(indices, list(factor), f"the indices of {family.name}")
                )
                continue
            of = self._set(factor, domain, letters[0] if size == 1 else None)
            if size == 1:
                usual = self._sets.letters.get(of.symbol)
                is_taken = any(index.letter == usual for index in domain.indices)
                letters = [given[at] or (letters[0] if is_taken else usual) or letters[0]]
            spare = self._sets.letter_of(of.symbol) if size == 1 else SPARE_LETTERS
            indices = tuple(Index(letter or spare[k]) for k, letter in enumerate(letters))
            own = Domain(indices, (Member(indices, of),))
            if size == 1 and not is_declared(factor):
                own = self.restricted(own, [(member,) for member in factor], "")
            domain = domain.times(own)
        return domain

    def _set(self, factor: Any, outer: Domain, letter: str | None) -> Ref:
        if not is_declared(factor):
            found = self._sets.find(factor, letter) or self._sets.superset(factor, letter)
            is_part = found is not None and len(found.lookup(())) > len(factor)
            return found() if found and is_part else self._sets.of(list(factor), letter)()
        owner, key = self._components.address(factor)
        args = outer.indices[: len(key)] if factor is factor.parent_component() else ()
        return owner.symbol(*args, *map(Const, key[len(args) :]))

    def listed(self, indices: tuple[Index, ...], keys: Sequence[Key], meaning: str) -> Domain:
        """The domain of just these keys, as a product of sets if they are one."""
        columns = [dict.fromkeys(column) for column in zip(*keys, strict=True)]
        named = [self._sets.given.get(index.letter) for index in indices]
        if keys and all(
            of and of.lookup(()).keys() >= c.keys() for of, c in zip(named, columns, strict=False)
        ):
            whole = (Member((index,), of()) for index, of in zip(indices, named, strict=True) if of)
            return self.restricted(Domain(indices, tuple(whole)), keys, meaning)
        if not keys or math.prod(map(len, columns)) > len(set(keys)):
            return Domain(indices, (self._subset(indices, keys, meaning),))
        pairs = zip(indices, columns, strict=True)
        return Domain(indices, tuple(Member((i,), self._sets.of(c, i.letter)()) for i, c in pairs))

    def _subset(self, indices: tuple[Index, ...], keys: Iterable[Key], meaning: str) -> Member:
        members = dict.fromkeys(map(as_index, keys))
        letter = indices[0].letter if len(indices) == 1 else None
        return Member(indices, self._sets.of(members, letter, meaning, indices[0].letter)())

    def restricted(self, domain: Domain, keys: Collection[Key], meaning: str) -> Domain:
        """`domain`, with whatever conditions leave just `keys`."""
        whole, kept = keys_of(domain), set(keys)
        if not kept <= set(whole):
            raise NoFormulaError("it has rows outside its index set")
        places = range(len(domain.indices))
        # First what single indices rule out, then pairs of them, and so on.
        for chosen in chain(*(combinations(places, size + 1) for size in places)):
            if len(whole) == len(kept):
                break
            parts = [tuple([key[at] for at in chosen]) for key in whole]
            wanted = {tuple([key[at] for at in chosen]) for key in kept}
            every = dict.fromkeys(parts)
            if len(wanted) < len(every):
                indices = tuple(domain.indices[at] for at in chosen)
                domain = self._narrowed(
                    domain, indices, [k for k in every if k in wanted], every, meaning
                )
                whole = [key for key, part in zip(whole, parts, strict=True) if part in wanted]
        return domain

    def _narrowed(
        self,
        domain: Domain,
        indices: tuple[Index, ...],
        wanted: list[Key],
        every: Collection[Key],
        meaning: str,
    ) -> Domain:
        members = [as_index(key) for key in wanted]
        known = self._sets.find(members, indices[0].letter)
        if known is None or self._sets.is_new(known):
            conditions = next(_comparisons(indices, wanted, every), None)
            if conditions:
                return domain.where(*conditions)
        subset = self._subset(indices, wanted, meaning)
        # It takes the place of the plain sets of its indices.
        conditions = [
            subset if _is_plain_set(each, indices) else each for each in domain.conditions
        ]
        return Domain(domain.indices).where(*conditions, subset)


def _is_plain_set(condition: Condition, indices: tuple[Index, ...]) -> bool:
    if not isinstance(condition, Member) or condition.negated or condition.of.args:
        return False
    return set(condition.items) <= set(indices)


def _comparisons(
    indices: tuple[Index, ...], wanted: list[Key], every: Collection[Key]
) -> Iterator[list[Condition]]:
    """Ways to pick out `wanted` with no new set."""
    if len(indices) == 1:
        if len(every) - len(wanted) == 1 or 1 < len(wanted) >= len(every) - _MOST_EXCEPTIONS:
            yield [Compare("!=", (indices[0], Const(*key))) for key in every if key not in wanted]
        if len(wanted) == 1:
            yield [Compare("==", (indices[0], Const(*wanted[0])))]
    elif len(indices) == 2 and indices[0].letter == indices[1].letter:
        for operator in ("!=", "==", "<", "<=", ">", ">="):
            test = Compare(operator, (indices[1], indices[0]))
            if wanted == [
                key for key in every if holds(test, dict(zip(indices, key, strict=True)))
            ]:
                yield [test]


def _factors(component: Any) -> list[Any]:
    if not component.is_indexed():
        return []
    whole = component.index_set()
    return [whole] if is_declared(whole) else list(whole.subsets(expand_all_set_operators=False))

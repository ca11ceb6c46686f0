"""What `for`, `in`, `len` and `if` mean for a traced value."""

from collections.abc import Iterator, Sequence, Sized
from types import FunctionType
from typing import Any

from kkt.families import as_index
from kkt.symbolic.algebra.nodes import (
    ZERO,
    Compare,
    Domain,
    Index,
    Kind,
    Member,
    Ref,
    Symbol,
    free_indices,
)
from kkt.symbolic.algebra.values import entry, flat
from kkt.symbolic.reading.access import Access, Loops, is_keyed, is_pyomo
from kkt.symbolic.reading.components import Family, NoFormulaError, is_declared
from kkt.symbolic.reading.data import is_label, item
from kkt.symbolic.reading.scopes import targets
from kkt.symbolic.reading.traced import Traced, concrete, operand, operands, varies

SIZE = Symbol("size", Kind.OPERATOR, lambda key: len(key[0]))
RANGE = Symbol("range", Kind.OPERATOR, lambda key: range(key[0], key[1] + 1))


class Iteration(Access):
    def _keys(self, of: Traced) -> Traced:
        """The set of a table's keys."""
        ref, loops = self._ref(of)
        if ref.args:
            name = f"{self.data.name_of(ref.symbol)}_keys"
            each, _ = self._step(of, "keys", lambda table: list(table.keys()), name=name)
            return Traced(self, each, loops)
        table = self.sample(of)
        keys = list(table.keys())
        whole = table.index_set() if is_pyomo(table) else None
        if whole is not None and is_declared(whole) and list(whole) == keys:
            return self.named(whole.local_name, whole)
        first = self.glossary.sets.letters.get((ref.symbol, 0))
        letter = None if keys and isinstance(keys[0], tuple) else first
        return Traced(
            self,
            self.glossary.sets.of(keys, letter, f"the keys of {ref.symbol.name}", first or "")(),
        )

    def _set(self, of: Traced) -> tuple[Ref, Loops]:
        ref, loops = self._ref(self._keys(of) if is_keyed(self.sample(of)) else of)
        given = None if ref.args else self.glossary.sets.of_list.get(id(ref.symbol.lookup(())))
        symbol = given or self.data.as_set(ref.symbol)
        if len(ref.args) == 1:
            self.data.note(symbol, list(self.entries(ref, loops)))
        return symbol(*ref.args), loops

    def elements(self, of: Traced) -> Iterator[Any]:
        is_unpacking, names = targets()
        if not is_unpacking:
            return self._loop(of)
        size = len(self.sample(of))
        names = names if len(names) == size else ["_"] * size
        return iter([self._field(of, at, name) for at, name in enumerate(names)])

    def _field(self, of: Traced, at: int, name: str) -> Any:
        if name == "_":
            return of[at]
        return self.wrap(*self._step(of, ("field", at), lambda row: row[at], name=name))

    def _loop(self, of: Traced) -> Iterator[Any]:
        _, names = targets()
        parts = self.sample(of)
        if (
            isinstance(parts, list | tuple)
            and parts
            and all(isinstance(p, FunctionType) for p in parts)
        ):
            yield from (self._follow(self, part) for part in concrete(of))  # No set of indices.
            return
        collections = [list(each) for each in self.entries(*self._ref(of)).values()]
        found = [element for each in collections for element in each]
        is_set = is_keyed(self.sample(of)) or is_pyomo(self.sample(of))
        if not is_set and not (
            all(map(is_label, found)) and all(len(set(each)) == len(each) for each in collections)
        ):
            yield from (self.at_position(of, at) for at in self.positions(of))
            return
        ref, loops = self._set(of)
        size = len(flat(found[0])) if found else 1
        given = [self.glossary.sets.letter_for(name) for name in names]
        if len(given) < size:
            given = [None] * size
        columns = [dict.fromkeys(column) for column in zip(*map(flat, found), strict=True)]
        sets = [ref.symbol] if size == 1 else map(self.glossary.sets.find, columns)
        spare = [
            self.glossary.sets.letter_of(of) if of else "ijklmnrs"[k] for k, of in enumerate(sets)
        ]
        letters = [given[at] or spare[at] for at in range(size)]
        if size == 1:
            ref = self._better_named(ref, given[0])
            letters = [ref.symbol.letter or given[0] or self.glossary.sets.letter_of(ref.symbol)]
            if ref.symbol is not RANGE:
                self.glossary.sets.letters.setdefault(ref.symbol, letters[0])

        def domain() -> Domain:
            indices = tuple(map(Index, letters))
            if size > 1 and self.glossary.sets.is_new(ref.symbol):
                return self.glossary.domains.listed(indices, found, ref.symbol.meaning)
            return Domain(indices, (Member(indices, ref),))

        if loops:
            raise NoFormulaError("its rule loops over lists that it has made")
        for scope in self.scopes.ways(domain, self.bindings(())):
            indices = tuple(Traced(self, index) for index in scope.domain.indices)
            yield indices if size > 1 else indices[0]

    def members_of(self, family: Family) -> Iterator[Any]:
        """The indices of a component whose label gives their letters."""
        for scope in self.scopes.ways(
            lambda: self.glossary.domains.declared(family), self.bindings(())
        ):
            indices = tuple(Traced(self, index) for index in scope.domain.indices)
            yield as_index(indices)

    def _better_named(self, ref: Ref, letter: str | None) -> Ref:
        """`range(24)` and `table.index` as the set that has those members."""
        sets = self.glossary.sets
        is_nameless = ref.symbol is RANGE or ref.symbol.name in ("index", "columns")
        if free_indices(ref) or not (is_nameless or sets.is_new(ref.symbol)):
            return ref
        members = list(entry(ref, {}))
        if ref.symbol is RANGE and not sets.find(members, letter):
            return ref
        return sets.of(members, letter)()

    def positions(self, of: Traced) -> Traced:
        return self.span(0, self.size(of) - 1)

    def at_position(self, of: Traced, position: Traced) -> Any:
        if isinstance(self.sample(of), Sequence):
            return self.wrap(*self._step(of, ("item", 1), item, (position,)))
        return self.wrap(*self._step(of, "position", lambda x, at: list(x)[at], (position,)))

    def span(self, first: Any, last: Any) -> Traced:
        """The whole numbers from `first` to `last`."""
        ends, loops = operands(first, last)
        return Traced(self, RANGE(*ends), loops)

    def size(self, of: Traced) -> Any:
        ref, loops = self._ref(of)
        sample = self.sample(of)
        if not is_keyed(sample) and not all(map(is_label, sample)) and not ref.args:
            return len(sample)
        members, loops = self._set(of)
        return Traced(self, SIZE(members), loops)

    def contains(self, of: Traced, element: Any) -> bool:
        ref, loops = self._set(of)
        items, more = operands(*self._parts(element))
        return self._decide(Member(items, ref), loops + more)

    def truth(self, of: Traced) -> bool:
        node, loops = operand(of)
        if isinstance(node, Ref) and isinstance(self.sample(of), Sized):
            return bool(self.size(of) > 0)
        test = node if isinstance(node, Compare | Member) else Compare("!=", (node, ZERO))
        if varies(test):
            raise NoFormulaError("its rule branches on a variable")
        return self._decide(test, loops)

    def _decide(self, condition: Compare | Member, loops: Loops) -> bool:
        if loops:
            raise NoFormulaError("its rule filters a list that it has made")
        return self.scopes.decide(condition)

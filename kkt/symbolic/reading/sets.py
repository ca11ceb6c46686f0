"""Which set some members are, and which letter indexes it.

Pyomo does not keep the list that a component was indexed by, so sets are known by their members.
Buses and periods may both be 1, 2, 3: the letter that the rules use then tells them apart.
"""

from collections.abc import Collection, Iterable
from itertools import chain, count
from typing import Any

from kkt.annotations import annotations_of
from kkt.symbolic.algebra.nodes import Kind, Symbol
from kkt.symbolic.reading.components import Components

SPARE_LETTERS = "ijklmnrs"


class Sets:
    def __init__(self, components: Components) -> None:
        self._components = components
        self._members: dict[Symbol, frozenset[Any]] = {}
        self._new: set[Symbol] = set()
        self.letters: dict[Any, str] = {}
        """The index letter that the rules use for a set, or for one subscript of a family."""
        self.given: dict[str, Symbol] = {}
        """By letter, the sets of `kkt.tables.name_sets`."""
        self.of_list: dict[int, Symbol] = {}
        for letter, (meaning, members) in annotations_of(components.follower).sets.items():
            stored = dict.fromkeys(members)
            symbol = Symbol(letter.upper(), Kind.SET, {(): stored}.__getitem__, meaning)
            symbol.is_chosen, self.of_list[id(members)] = True, symbol
            self.given[letter], self.letters[symbol] = symbol, letter
            if members:
                self.add(symbol)

    def add(self, symbol: Symbol) -> None:
        self._members[symbol] = frozenset(symbol.lookup(()))

    def is_new(self, symbol: Symbol) -> bool:
        """Whether its name is ours."""
        return symbol in self._new

    def has_member(self, label: Any) -> bool:
        return any(label in members for members in self._members.values())

    def find(self, members: Iterable[Any], letter: str | None = None) -> Symbol | None:
        key = frozenset(members)
        equal = [symbol for symbol, others in self._members.items() if others == key]
        fitting = [s for s in equal if letter in (self.letters.get(s), s.name[0].lower())]
        if letter and not fitting and all(isinstance(member, int) for member in key):
            free = [symbol for symbol in equal if symbol not in self.letters]
            named = [symbol for symbol in equal if symbol not in self._new]
            equal = free if self.superset(key, letter) else free + named
        return next(iter(fitting + equal), None)

    def superset(self, members: Iterable[Any], letter: str | None) -> Symbol | None:
        """A larger set that the same letter runs over."""
        key = frozenset(members)
        larger = (symbol for symbol, others in self._members.items() if key < others)
        return next((each for each in larger if letter and self.letters.get(each) == letter), None)

    def of(
        self, members: Collection[Any], letter: str | None, meaning: str = "", like: str = ""
    ) -> Symbol:
        """One with no name is named after its index, once a rule has shown which that is.

        A set of tuples has no one index, and is named `like` its first.
        """
        found = self.find(members, letter)
        if found is None:
            stored = dict.fromkeys(members)
            found = Symbol("", Kind.SET, lambda _: stored, meaning)
            self._new.add(found)
            self.add(found)
        if not found.name or (letter and found in self._new and found not in self.letters):
            found.name = self._name((letter or like or SPARE_LETTERS).upper(), found)
        if letter:
            self.letters.setdefault(found, letter)
        return found

    def _name(self, choices: str, own: Symbol) -> str:
        taken = {s.name for s in chain(self._members, self._components.of_symbol) if s is not own}
        names = (choice + "'" * primes for primes in count() for choice in choices)
        return next(name for name in names if name not in taken)

    def letter_of(self, symbol: Symbol) -> str:
        return self.letters.get(symbol) or self.letter_for(symbol.name) or "i"

    def letter_for(self, name: str) -> str | None:
        """For the index that a rule calls `name`. A letter that is a variable's is passed over."""
        letters = [letter.lower() for letter in name if letter.isalpha()]
        taken = {s.name for s in self._components.of_symbol if s.kind is Kind.VARIABLE}
        choices = chain(letters, SPARE_LETTERS if letters else ())
        return next((each for each in choices if each not in taken), None)

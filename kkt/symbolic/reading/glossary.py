"""All the sets and data that have names, in the model and around its rules."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

from pyomo.core import Param, RangeSet, Set

from kkt.symbolic.algebra.nodes import (
    Compare,
    Condition,
    Index,
    Key,
    Kind,
    Member,
    Symbol,
)
from kkt.symbolic.algebra.values import flat
from kkt.symbolic.reading.components import Components
from kkt.symbolic.reading.data import Data, is_label
from kkt.symbolic.reading.domains import Domains
from kkt.symbolic.reading.sets import Sets


class Glossary:
    def __init__(self, components: Components, names: Mapping[str, Any]) -> None:
        """`names` are Python variables, among which the user's lists and dicts may be."""
        self.components, self.data = components, Data(components.data_labels)
        self.sets = Sets(components)
        self.domains = Domains(components, self.sets)
        self._owners: dict[Symbol, tuple[Symbol, Symbol] | None] = {}
        self._given: set[str] = set()
        self._parameters: dict[Symbol, int] = {}
        block, model = components.follower, components.follower.model()
        kinds = (Set, RangeSet, Param)
        for component in chain(block.component_objects(kinds), model.component_objects(kinds)):
            family, outer = components.address(component)
            if component.ctype is Param and component.dim() is not None:
                self._parameters[family.symbol] = len(outer) + component.dim()
            elif not outer and not component.is_indexed() and component.isfinite():
                self.sets.add(family.symbol)
        for name, thing in names.items():
            if name.startswith("_"):
                continue
            if isinstance(thing, list | tuple | range | set) and all(map(is_label, thing)):
                self.sets.add(self.data.as_set(self.data.root(name, thing)))
            self.data.offer(name, thing)

    def tables(self, size: int) -> Iterator[Symbol]:
        """The named data with so many subscripts."""
        for symbol, subscripts in chain(self._parameters.items(), self.data.tables()):
            if subscripts == size:
                yield symbol

    def spare_name(self) -> str:
        """For numbers that have none."""
        taken = {symbol.name for symbol in self.components.of_symbol} | {
            *self.sets.letters.values()
        }
        taken |= {symbol.name for symbol, _ in self.data.tables()} | self._given
        name = next((letter for letter in "cadhqrw" if letter not in taken), "c")
        self._given.add(name)
        return name

    def owner(self, member: Member) -> tuple[Condition, Condition] | None:
        """g ∈ G[b] as g ∈ G and bus[g] = b, if no g is in two of the sets."""
        sets, (place,) = member.of.symbol, member.of.args
        if sets not in self._owners:
            self._owners[sets] = self._owner_map(sets, member)
        found = self._owners[sets]
        if found is None:
            return None
        union, owner = found
        return Member(member.items, union()), Compare("==", (owner(*member.items), place))

    def _owner_map(self, sets: Symbol, member: Member) -> tuple[Symbol, Symbol] | None:
        (place,), first = member.of.args, member.items[0]
        family = self.components.of_symbol.get(sets)
        places = [key for key, _ in family.members()] if family else self.data.keys_seen(sets)
        pairs = [(flat(item), key[0]) for key in places for item in sets.lookup(key)]
        owners = dict(pairs)
        if len(owners) < len(pairs) or len(member.items) > 1 or not isinstance(place, Index):
            return None
        letter = first.letter if isinstance(first, Index) else None
        union = self.sets.of([key[0] for key in owners], letter, f"the union of all {sets.name}")
        inverse = getattr(self.data.container_of(sets), "inverse", None)
        for table in [self.data.of_table(inverse[0], 1)[0]] if inverse else self.tables(1):
            if all(_entry(table, key) == owner for key, owner in owners.items()):
                return union, table
        meaning = f"the {place.letter} whose {sets.name} holds it"
        return union, Symbol(place.letter, Kind.PARAMETER, owners.__getitem__, meaning)


def _entry(table: Symbol, key: Key) -> Any:
    try:
        found = table.lookup(key)
    except Exception:  # Any of the user's objects may be tried.
        return None
    return found if is_label(found) else None

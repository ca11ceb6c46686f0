"""What a name or a subscript stands for in a traced rule, found by trying it on the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from math import isinf
from numbers import Real
from typing import Any, Protocol

from pyomo.core import Expression, Param, RangeSet, Var
from pyomo.core import Set as PyomoSet
from pyomo.core.base.component import ComponentBase

from kkt.symbolic.algebra.nodes import (
    Compare,
    Const,
    Index,
    Key,
    Kind,
    Node,
    Ref,
    Symbol,
)
from kkt.symbolic.algebra.values import Binding, flat, is_pyomo_number, members, value
from kkt.symbolic.reading.components import NoFormulaError, is_declared
from kkt.symbolic.reading.data import is_label, item
from kkt.symbolic.reading.glossary import Glossary
from kkt.symbolic.reading.scopes import Scope, Scopes, projected
from kkt.symbolic.reading.traced import Traced, concrete, operand, operands
from kkt.tables import Table
from kkt.walk import variables_in

Loops = tuple[Scope, ...]
_ITSELF = Symbol("member", Kind.PARAMETER, lambda key: key[0])


class Definitions(Protocol):
    def define(self, symbol: Symbol) -> None:
        """Give a named Expression its formula."""

    def define_table(self, symbol: Symbol, letters: Sequence[str], entries: dict[Key, Any]) -> None:
        """Give a formula to a dict or list of Pyomo expressions."""


class Access(ABC):
    def __init__(
        self, glossary: Glossary, definitions: Definitions, follow: Callable[[Any, Any], Any]
    ) -> None:
        """`follow` gives the stand-in for a function that the rule calls."""
        self.glossary, self.data, self.scopes = glossary, glossary.data, Scopes()
        self._definitions, self._follow = definitions, follow

    @abstractmethod
    def attribute(self, of: Traced, name: str) -> Any: ...

    @abstractmethod
    def elements(self, of: Traced) -> Iterator[Any]: ...

    @abstractmethod
    def contains(self, of: Traced, element: Any) -> bool: ...

    @abstractmethod
    def truth(self, of: Traced) -> bool: ...

    def named(self, name: str, thing: Any) -> Any:
        """The stand-in for a Python variable that a rule reads."""
        if isinstance(thing, Traced):
            return thing
        return self.wrap(self.data.root(name, thing)())

    def bindings(self, loops: Loops) -> list[Binding]:
        found = self.scopes.current.bindings
        for loop in loops:
            found = [each for binding in found for each in members(loop.domain, binding)]
        return found

    def entries(self, ref: Ref, loops: Loops) -> dict[Key, Any]:
        """What `ref` stands for, for each value that its subscripts take here."""
        bindings = projected(self.bindings(loops), ref)[1].values() if ref.args else [{}]
        keys = dict.fromkeys(tuple([value(arg, each) for arg in ref.args]) for each in bindings)
        return {key: ref.symbol.lookup(key) for key in keys}

    def wrap(self, ref: Ref, loops: Loops = ()) -> Any:
        entries = self.entries(ref, loops)
        if any(thing is None for thing in entries.values()):
            # Python lets nothing stand in for None in `is None`, so the cases part here.
            if self.scopes.decide(Compare("==", (ref, Const(None)))):
                return None
            entries = self.entries(ref, loops)
        things = list(entries.values())
        first = things[0]
        if all(thing is first for thing in things):
            is_special = isinstance(first, float) and isinf(first) and not ref.args
            if (
                isinstance(first, type)
                or is_special
                or (isinstance(first, str | bool) and not ref.args)
            ):
                return first
            is_data = is_pyomo(first) or is_pyomo_number(first) or hasattr(first, "__getitem__")
            if callable(first) and not is_data:
                return self._follow(self, first)
        if all(map(_has_symbol, things)):
            named = self._component(ref, entries)
            if named is not None:
                return Traced(self, named, loops)
        if ref.symbol.definition is None and any(map(self._holds_a_decision, things)):
            letters = [arg.letter if isinstance(arg, Index) else "i" for arg in ref.args]
            self._definitions.define_table(ref.symbol, letters, self._whole(ref, entries))
        elif isinstance(first, Real | str) or is_pyomo_number(first):
            self.data.note(ref.symbol, list(entries))
        return Traced(self, ref, loops)

    def _whole(self, ref: Ref, entries: dict[Key, Any]) -> dict[Key, Any]:
        """All of a table, since another rule may read other entries of it."""
        container = self.data.container_of(ref.symbol)
        if isinstance(container, Mapping):
            return {flat(key): thing for key, thing in container.items()}
        if isinstance(container, list | tuple):
            return entries | {(at,): thing for at, thing in enumerate(container)}
        return entries

    def _holds_a_decision(self, thing: Any) -> bool:
        if not is_pyomo_number(thing) or thing.is_indexed():
            return False
        return not self.glossary.components.decisions.isdisjoint(variables_in(thing))

    def _component(self, ref: Ref, entries: dict[Key, Any]) -> Ref | None:
        """The entries under their own name, if they are members of one family."""
        addresses = [self.glossary.components.address(thing) for thing in entries.values()]
        family = addresses[0][0]
        if any(other is not family for other, _ in addresses):
            return None
        given = list(zip(ref.args, zip(*entries, strict=True), strict=True))
        args: list[Node] = []
        for column in zip(*(key for _, key in addresses), strict=True):
            at = next((k for k, (_, values) in enumerate(given) if values == column), None)
            if at is None and len(set(column)) > 1:
                return None
            args.append(Const(column[0]) if at is None else given.pop(at)[0])
        for at, arg in enumerate(args):
            if isinstance(arg, Index):
                self.glossary.sets.letters.setdefault((family.symbol, at), arg.letter)
        if family.symbol.kind is Kind.EXPRESSION:
            self._definitions.define(family.symbol)
        return family.symbol(*args)

    def _ref(self, of: Traced) -> tuple[Ref, Loops]:
        node, loops = operand(of)
        return node if isinstance(node, Ref) else _ITSELF(node), loops

    def sample(self, of: Traced) -> Any:
        return next(iter(self.entries(*self._ref(of)).values()))

    def _step(
        self,
        of: Traced,
        how: Any,
        take: Callable[..., Any],
        keys: Key = (),
        name: str | None = None,
    ) -> tuple[Ref, Loops]:
        (ref, loops), (args, more) = self._ref(of), operands(*keys)
        symbol = self.data.step(ref.symbol, len(ref.args), how, take, name)
        if not ref.args and not args:  # `self.cost` and `cost` may be one table.
            symbol = self.data.root(self.data.name_of(symbol), symbol.lookup(()))
        return symbol(*ref.args, *args), tuple(dict.fromkeys(loops + more))

    def _parts(self, key: Any) -> Key:
        """A key's subscripts one by one, even those that come as a tuple from the data."""
        parts: list[Any] = []
        for part in flat(key):
            is_ref = isinstance(part, Traced) and isinstance(part.node_, Ref)
            sample = self.sample(part) if is_ref else None
            is_tuple = isinstance(sample, tuple)
            parts += [part[at] for at in range(len(sample))] if is_tuple else [part]  # type: ignore[arg-type]
        return tuple(parts)

    def item(self, of: Traced, key: Any) -> Any:
        container, (ref, loops) = self.sample(of), self._ref(of)
        if isinstance(key, slice):
            ends = tuple(map(concrete, (key.start, key.stop, key.step)))
            return self._collection(list(container)[slice(*ends)], ref)
        keys = self._parts(key)
        if any(isinstance(part, slice) for part in keys):
            raise NoFormulaError("its rule takes a slice of a component")
        if (
            isinstance(container, Table)
            and not ref.args
            and (container.rule or container.label.symbol)
        ):
            return self._entry(container, keys)
        if ref.symbol in self.glossary.components.of_symbol and container.is_indexed():
            args, more = operands(*keys)
            return self.wrap(ref.symbol(*ref.args, *args), tuple(dict.fromkeys(loops + more)))
        if not is_pyomo(container) and self._is_field(keys[-1]):
            field = keys[-1]
            take = lambda table, *key: item(table, *key, field)  # noqa: E731
            return self.wrap(*self._step(of, ("field", field), take, keys[:-1], field))
        if isinstance(key, int) and not ref.args and self._is_set(container):
            return item(container, key)
        return self.wrap(*self._step(of, ("item", len(keys)), item, keys))

    def _entry(self, table: Table, keys: Key) -> Any:
        if table.label.symbol is None:
            return self._follow(self, table.rule)(*keys)
        if all(isinstance(entry, Real) and entry == table.neutral for entry in table.values()):
            return table.neutral
        symbol, size = self.data.of_table(table, len(keys))
        args, loops = operands(*keys[:size])
        if table.rule is None:
            return self.wrap(symbol(*args), loops)
        if symbol.definition is None:
            letters = [arg.letter if isinstance(arg, Index) else "i" for arg in args]
            self._definitions.define_table(symbol, letters, self._whole(symbol(), {}))
        return Traced(self, symbol(*args), loops)

    def _is_field(self, key: Any) -> bool:
        """`unit["cost"]` is the cost, but `cost["coal"]` is not the coal."""
        return isinstance(key, str) and not self.glossary.sets.has_member(key)

    def _is_set(self, thing: Any) -> bool:
        if not isinstance(thing, list | tuple | range) and not is_pyomo(thing):
            return False
        return all(map(is_label, thing)) and self.glossary.sets.find(thing) is not None

    def _collection(self, elements: list[Any], origin: Ref) -> Traced:
        if origin.args:
            raise NoFormulaError("its rule takes a part of an indexed collection")
        if all(map(is_label, elements)) and len(set(elements)) == len(elements):
            letter = self.glossary.sets.letter_of(origin.symbol)
            part = self.glossary.sets.of(elements, letter, f"a part of {origin.symbol.name}")
            return Traced(self, part())
        return self.named(origin.symbol.name, elements)

    def own_index(self, ref: Ref, loops: Loops = ()) -> Any:
        """As `wrap`, but data that only repeat their subscripts are those subscripts."""
        entries = self.entries(ref, loops)
        if all(map(is_label, entries.values())):
            size = len(flat(next(iter(entries.values()))))
            for at in range(len(ref.args) - size + 1):
                if all(key[at : at + size] == flat(found) for key, found in entries.items()):
                    parts = tuple(Traced(self, arg, loops) for arg in ref.args[at : at + size])
                    return parts if size > 1 else parts[0]
        return self.wrap(ref, loops)


def is_pyomo(thing: Any) -> bool:
    return isinstance(thing, ComponentBase)


def _has_symbol(thing: Any) -> bool:
    kinds = (Var, Param, PyomoSet, RangeSet, Expression)
    if not is_pyomo(thing) or thing.ctype not in kinds or not is_declared(thing):
        return False
    return not (thing.is_indexed() and thing.is_reference())


def is_keyed(thing: Any) -> bool:
    return thing.is_indexed() if is_pyomo(thing) else isinstance(thing, Mapping)

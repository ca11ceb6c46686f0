"""Symbols for plain Python data: numbers, dicts, lists, arrays, tables and objects' fields."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from itertools import islice
from numbers import Integral, Real
from typing import Any

from kkt.annotations import Label
from kkt.families import as_index
from kkt.symbolic.algebra.nodes import Key, Kind, Symbol
from kkt.symbolic.algebra.values import flat
from kkt.symbolic.reading.components import member_of
from kkt.tables import Table

_MOST_FIELDS = 40


class Data:
    """The same way to the same data gives the same symbol, whichever rule takes it."""

    def __init__(self, labels: Mapping[str, Label]) -> None:
        self._labels = labels
        self._symbols: dict[Any, Symbol] = {}
        self._tables: dict[Symbol, int] = {}
        self._offered: dict[Symbol, int] = {}
        self._seen: dict[Symbol, dict[Key, None]] = {}
        self._of_tables: dict[int, tuple[Symbol, int]] = {}
        self._python_names: dict[Symbol, str] = {}
        self._containers: dict[Symbol, Any] = {}

    def symbol(
        self, identity: Any, name: str, lookup: Callable[[Key], Any], kind: Kind = Kind.PARAMETER
    ) -> Symbol:
        if identity not in self._symbols:
            label = self._labels.get(name, Label())
            shown = label.symbol or name.strip("_") or name
            made = self._symbols[identity] = Symbol(shown, kind, lookup, label.meaning or "")
            made.latex, self._python_names[made] = label.latex, name
        return self._symbols[identity]

    def name_of(self, symbol: Symbol) -> str:
        return self._python_names.get(symbol, symbol.name)

    def root(self, name: str, thing: Any) -> Symbol:
        identity = (name, thing) if isinstance(thing, int | float) else (name, id(thing))
        return self.symbol(identity, name, lambda _: thing)

    def step(
        self, parent: Symbol, size: int, how: Any, take: Callable[..., Any], name: str | None = None
    ) -> Symbol:
        """What `take` gets from an entry of `parent`, which has `size` subscripts, and any more."""
        made = self.symbol(
            (parent, size, how),
            name or self.name_of(parent),
            lambda key: take(parent.lookup(key[:size]), *key[size:]),
        )
        if take is item and not size:
            self._containers[made] = parent.lookup(())
        return made

    def of_table(self, table: Table, size: int) -> tuple[Symbol, int]:
        """Its symbol, and how many subscripts it needs: not the last, if no entry depends on it."""
        if id(table) not in self._of_tables:
            entries = {flat(index): entry for index, entry in table.items()}
            fewer: dict[Key, Any] = {}
            if (
                size > 1
                and table.rule is None
                and all(
                    _is_same(fewer.setdefault(key[:-1], entry), entry)
                    for key, entry in entries.items()
                )
            ):
                entries, size = fewer, size - 1
            label = table.label
            symbol = Symbol(
                label.symbol or "",
                Kind.PARAMETER,
                entries.__getitem__,
                label.meaning or "",
                label.latex,
            )
            symbol.is_chosen, symbol.letter = True, table.inverse and table.inverse[1]
            self._of_tables[id(table)], self._containers[symbol] = (symbol, size), table
        return self._of_tables[id(table)]

    def container_of(self, symbol: Symbol) -> Any:
        """The one dict or list whose entries these are, if there is one."""
        return self._containers.get(symbol)

    def as_set(self, parent: Symbol) -> Symbol:
        if parent.kind in (Kind.SET, Kind.OPERATOR):
            return parent
        members = cache(lambda key: dict.fromkeys(map(_member, parent.lookup(key))))
        made = self.symbol((parent, Kind.SET), self.name_of(parent), members, Kind.SET)
        if parent.is_chosen:
            made.latex, made.meaning, made.letter = parent.latex, parent.meaning, parent.letter
            made.is_chosen, self._containers[made] = True, self._containers[parent]
        return made

    def offer(self, own_name: str, thing: Any) -> None:
        """Data that no rule may read, but whose values may turn up in a row."""
        for name, table, size in () if isinstance(thing, Table) else _tables_in(own_name, thing):
            root = self.root(name, table)
            self._offered[self.step(root, 0, ("item", size), item) if size else root] = size

    def note(self, symbol: Symbol, keys: list[Key]) -> None:
        """These entries are in use, so other rows may be matched to them."""
        self._seen.setdefault(symbol, {}).update(dict.fromkeys(keys))
        if keys and symbol.kind is Kind.PARAMETER:
            self._tables[symbol] = len(keys[0])

    def keys_seen(self, symbol: Symbol) -> list[Key]:
        return list(self._seen.get(symbol, ()))

    def tables(self) -> Iterator[tuple[Symbol, int]]:
        yield from (self._tables | self._offered).items()


def item(container: Any, *key: Any) -> Any:
    if hasattr(type(container), "is_indexed") and container.is_indexed():
        return member_of(container, key)
    index = as_index(key)
    if isinstance(container, defaultdict) and index not in container and container.default_factory:
        return container.default_factory()  # Reading it would change the user's data.
    return container[index]


def is_label(thing: Any) -> bool:
    """Whether it can be a member of an index set."""
    if isinstance(thing, tuple):
        return not hasattr(thing, "_fields") and all(map(is_label, thing))
    return isinstance(thing, str | Integral)


def _is_same(one: Any, other: Any) -> bool:
    return one is other or (
        isinstance(one, Real | list) and isinstance(other, Real | list) and one == other
    )


def _member(thing: Any) -> Any:
    return flat(thing) if isinstance(thing, tuple) else thing


def _tables_in(name: str, thing: Any) -> Iterator[tuple[str, Any, int]]:
    """Each with its name and its number of subscripts."""
    kind = type(thing)
    if isinstance(thing, float):
        yield name, thing, 0
    elif hasattr(kind, "loc"):  # From pandas.
        yield name, thing.loc, thing.index.nlevels + thing.ndim - 1
        for column in getattr(thing, "columns", ())[:_MOST_FIELDS]:
            yield from _tables_in(column, thing[column]) if isinstance(column, str) else ()
    elif isinstance(thing, dict) and thing:
        key, first = next(iter(thing.items()))
        yield name, thing, len(flat(key))
        for field in islice(first, _MOST_FIELDS) if isinstance(first, dict) else ():
            column = {k: row.get(field) for k, row in thing.items() if isinstance(row, dict)}
            yield from _tables_in(field, column) if isinstance(field, str) else ()
    elif isinstance(thing, list | tuple):
        yield name, thing, 1
    elif hasattr(kind, "ndim") and thing.ndim:
        yield name, thing, thing.ndim

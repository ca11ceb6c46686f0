"""Finding a column of numbers or of subscripts among the model's named data."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain, combinations, islice, permutations
from numbers import Real
from typing import Any

from kkt.symbolic.algebra.nodes import (
    Const,
    Index,
    Key,
    Kind,
    Node,
    Ref,
    Symbol,
    add,
    mul,
    over,
)
from kkt.symbolic.algebra.values import entry
from kkt.symbolic.reading.glossary import Glossary

_SCALES = (1, -1, 0.5, -0.5, 2, -2)
_MOST_PAIRED = 40


class Matcher:
    def __init__(self, glossary: Glossary) -> None:
        self._glossary = glossary

    def plain(self, indices: tuple[Index, ...], pairs: list[tuple[Key, Any]]) -> Node | None:
        """Subscripts that are one of the indices, one a few steps from it, or always the same."""
        for at, index in reversed(list(enumerate(indices))):
            if all(key[at] == label for key, label in pairs):
                return index
        if all(label == pairs[0][1] for _, label in pairs):
            return Const(pairs[0][1])
        for at, index in enumerate(indices):
            if all(isinstance(key[at], int) and isinstance(label, int) for key, label in pairs):
                steps = {label - key[at] for key, label in pairs}
                if len(steps) == 1:
                    return add(index, Const(*steps))
        return None

    def labels(
        self, indices: tuple[Index, ...], column: dict[Key, Any], letter: str, meaning: str
    ) -> Node:
        pairs = list(column.items())
        found = self.plain(indices, pairs)
        for ref in self._candidates(indices) if found is None else ():
            if all(_read(ref, indices, key) == label for key, label in pairs):
                return ref
        return found or self._new(Symbol(letter, Kind.PARAMETER, tuple, meaning), indices, column)

    def numbers(
        self,
        indices: tuple[Index, ...],
        column: dict[Key, float],
        meaning: str,
        model: Symbol | None = None,
    ) -> Node:
        found = self.known(indices, column)
        if found is not None:
            return found
        if len(set(column.values())) == 1:
            return Const(next(iter(column.values())))
        sign = -1 if model is None and max(column.values()) <= 0 else 1
        model = model or Symbol(self._glossary.spare_name(), Kind.PARAMETER, tuple, meaning)
        signed = {key: sign * number for key, number in column.items()}
        return mul(Const(sign), self._new(model, indices, signed))

    def known(self, indices: tuple[Index, ...], column: dict[Key, float]) -> Node | None:
        """A named table, a simple multiple of one, or the product or quotient of two."""
        wanted = list(column.values())
        is_constant = len(set(wanted)) == 1
        if is_constant and (wanted[0] == 0 or abs(wanted[0]) in _SCALES):
            return None
        tables: dict[Ref, list[float]] = {}
        for ref in self._candidates(indices):
            first = _read(ref, indices, next(iter(column)))
            values = [_read(ref, indices, key) for key in column] if isinstance(first, Real) else []
            if values and all(isinstance(each, Real) for each in values):
                tables[ref] = values
        # One number is too easily met by chance to be read as more than a name.
        for scale in _SCALES[:2] if is_constant else _SCALES:
            for ref, values in tables.items():
                if _same(wanted, (scale * each for each in values)):
                    return mul(Const(scale), ref)
        pairs = permutations(islice(tables.items(), 0 if is_constant else _MOST_PAIRED), 2)
        for (one, some), (other, more) in pairs:
            for scale in _SCALES[:2]:
                if _same(wanted, (scale * a * b for a, b in zip(some, more, strict=True))):
                    return mul(Const(scale), one, other)
                if all(more) and _same(
                    wanted, (scale * a / b for a, b in zip(some, more, strict=True))
                ):
                    return mul(Const(scale), over(one, other))
        return None

    def _new(self, model: Symbol, indices: tuple[Index, ...], column: Mapping[Key, Any]) -> Ref:
        """A new table, with only the subscripts that its entries depend on."""
        places = range(len(indices))
        for chosen in chain(*(combinations(places, size) for size in range(len(indices) + 1))):
            table: dict[Key, Any] = {}
            entries = ((tuple(key[at] for at in chosen), found) for key, found in column.items())
            if all(table.setdefault(key, found) == found for key, found in entries):
                break
        symbol = replace(model, lookup=table.__getitem__)
        self._glossary.data.note(symbol, list(table))
        return symbol(*(indices[at] for at in chosen))

    def _candidates(self, indices: tuple[Index, ...]) -> Iterator[Ref]:
        for size in range(min(len(indices), 4), -1, -1):
            for table in list(self._glossary.tables(size)):
                yield from (table(*args) for args in permutations(indices, size))


def _read(ref: Ref, indices: tuple[Index, ...], key: Key) -> Any:
    try:
        found = entry(ref, dict(zip(indices, key, strict=True)))
    except Exception:  # Any of the user's objects may be tried, with any index.
        return None
    if hasattr(type(found), "is_constant") and found.is_constant():
        return found()
    return found if isinstance(found, Real | str) else None


def _same(wanted: list[float], values: Iterator[float]) -> bool:
    return all(math.isclose(a, b, rel_tol=1e-12) for a, b in zip(wanted, values, strict=True))

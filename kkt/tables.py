"""Dicts and index sets that know their symbols, for a follower that is built by a program.

They cost nothing beside a dict, where a Pyomo Param, Set or Expression would slow a large model.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from pyomo.core.base.block import BlockData

from kkt.annotations import Label, annotations_of
from kkt.families import as_tuple


class Table(dict[Any, Any]):
    """Numbers or expressions by index.

    Attributes:
        label: its symbol. One that has a rule and no symbol is written out wherever it is used.
        rule: from the parts of an index to the entry, or to anything equal to it.
        neutral: if every entry is this number, the number is written in place of the symbol.
        inverse: for one made by `grouped`, the table that it came from and its index's letter.
    """

    label = Label()
    rule: Callable[..., Any] | None = None
    neutral: float | None = None
    inverse: "tuple[Table, str] | None" = None

    @classmethod
    def by_rule(cls, indices: Iterable[Any], rule: Callable[..., Any]) -> Self:
        return cls({index: rule(*as_tuple(index)) for index in indices}).following(rule)

    def grouped(self, entries: Iterable[Any], letter: str) -> "Table":
        """The indices that have each of `entries`: from each unit's bus, each bus's units."""
        groups = Table({entry: [] for entry in entries})
        for index, entry in self.items():
            groups[entry].append(index)
        groups.inverse = self, letter
        return groups

    def following(self, rule: Callable[..., Any] | None) -> Self:
        self.rule = rule
        return self

    def called(
        self, symbol: str, meaning: str, latex: str | None = None, neutral: float | None = None
    ) -> Self:
        self.label, self.neutral = Label(symbol, latex, meaning=meaning), neutral
        return self


def name_sets(follower: BlockData, sets: Mapping[str, tuple[str, list[Any]]]) -> None:
    """By the letter of its index, each set's meaning and members. Its symbol is the capital."""
    annotations_of(follower).sets.update(sets)

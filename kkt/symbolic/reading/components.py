"""A symbol for each family of Pyomo components: `unit[3].limit[2]` is limit[3, 2]."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core import Expression, Param, RangeSet, Set, Var
from pyomo.core.base.block import BlockData

from kkt.annotations import Label, annotations_of
from kkt.families import as_index, as_tuple, lies_in
from kkt.symbolic.algebra.nodes import Key, Kind, Symbol
from kkt.symbolic.algebra.values import flat

_KINDS = {Param: Kind.PARAMETER, Set: Kind.SET, RangeSet: Kind.SET, Expression: Kind.EXPRESSION}


class NoFormulaError(Exception):
    """This way of reading a family gives no indexed formula. The message says why."""


@dataclass(eq=False)
class Family:
    """The components of one name in the members of an indexed block, or just one component.

    Attributes:
        path: the first of them, after the blocks that lead to it.
        copies: each, by the indices of those blocks.
    """

    path: tuple[Any, ...]
    copies: dict[Key, Any]
    label: Label
    symbol: Symbol

    @property
    def first(self) -> Any:
        return self.path[-1]

    @property
    def name(self) -> str:
        return ".".join(part.local_name for part in self.path)

    def members(self) -> Iterator[tuple[Key, Any]]:
        for outer, component in self.copies.items():
            for index, member in component.items():
                yield outer + as_tuple(index), member


class Components:
    def __init__(self, follower: BlockData, decisions: set[int]) -> None:
        self.follower, self.decisions = follower, decisions
        self.of_symbol: dict[Symbol, Family] = {}
        self._known: dict[int, tuple[Family, Key]] = {}
        self.data_labels: dict[str, Label] = {}
        for block in reversed(list(follower.block_data_objects())):
            self.data_labels |= annotations_of(block).data_labels

    def address(self, thing: Any) -> tuple[Family, Key]:
        """The family of a component or of a member of it, and the subscripts that lead there."""
        component = thing.parent_component()
        if id(component) not in self._known:
            self._register(component)
        family, outer = self._known[id(component)]
        return family, outer if thing is component else outer + as_tuple(thing.index())

    def _register(self, component: Any) -> None:
        path, block = [component], component.parent_block()
        while block is not None and not lies_in(self.follower, block):
            path.insert(0, block.parent_component())
            block = block.parent_block()
        if block is None or not is_declared(component):
            raise NoFormulaError(f"'{component.name}' is not part of the model")
        copies = {(): path[0]}
        for part in path[1:]:
            found = {
                outer + as_tuple(index): member.component(part.local_name)
                for outer, blocks in copies.items()
                for index, member in blocks.items()
            }
            copies = {k: c for k, c in found.items() if c is not None and c.ctype is part.ctype}
        depth, label = len(next(iter(copies))), self._label(component)
        symbol = Symbol(
            label.symbol or component.local_name,
            self._kind(list(copies.values())),
            lambda key: member_of(copies[key[:depth]], key[depth:]),
            label.meaning or component.doc or "",
            label.latex,
        )
        family = self.of_symbol[symbol] = Family(tuple(path), copies, label, symbol)
        self._known |= {id(copy): (family, outer) for outer, copy in copies.items()}

    def _label(self, component: Any) -> Label:
        label, block = Label(), component.parent_block()
        while block is not None:
            label = label.updated(annotations_of(block).labels.get(component, Label()))
            block = None if block is self.follower else block.parent_block()
        return label.updated(annotations_of(self.follower).labels.get(component, Label()))

    def _kind(self, copies: list[Any]) -> Kind:
        if copies[0].ctype is not Var:
            return _KINDS.get(copies[0].ctype, Kind.AUXILIARY)
        variables = [variable for copy in copies for variable in copy.values()]
        if any(id(variable) in self.decisions for variable in variables):
            return Kind.VARIABLE
        return Kind.PARAMETER if all(variable.fixed for variable in variables) else Kind.LEADER


def is_declared(thing: Any) -> bool:
    """Whether a block holds it by name, unlike the set that Pyomo makes of a list."""
    component = thing.parent_component()
    block = component.parent_block()
    return block is not None and block.component(component.local_name) is component


def member_of(component: Any, key: Key) -> Any:
    """`component[key]`, which must not make a member that a sparse component lacks."""
    if not key:
        return component
    key = flat(*key)
    index = as_index(key)
    if not component.is_indexed() or index not in component:
        raise KeyError(index)
    try:
        return component[index]
    except ValueError as error:  # A parameter with no value.
        raise KeyError(index) from error

"""Indexed components that mirror the follower's own: one per family of rows."""

from functools import cached_property
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnyIndex
from pyomo.core import Block, Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from kkt.errors import FollowerError
from kkt.walk import Expr


class Places:
    """Where a component's member sits in a follower: `unit[3].limit[2]` is `unit.limit`, (3, 2)."""

    def __init__(self, follower: BlockData) -> None:
        self._follower = follower
        self._prefixes: dict[int, tuple[str, tuple[Any, ...]]] = {}

    def __call__(self, data: ComponentData) -> tuple[str, Any]:
        component, index = data.parent_component(), data.index()
        if id(component) not in self._prefixes:
            if not lies_in(data, self._follower):
                component, index = self._references.get(id(data), (component, index))
            self._prefixes[id(component)] = self._prefix(component)
        family, outer = self._prefixes[id(component)]
        if not outer:
            return family, index
        return family, as_index(outer + as_tuple(index))

    @cached_property
    def _references(self) -> dict[int, tuple[Var, Any]]:
        return {id(variable): place for variable, place in referenced_variables(self._follower)}

    def _prefix(self, component: ComponentBase) -> tuple[str, tuple[Any, ...]]:
        family, index = component.local_name, as_tuple(None)
        block = component.parent_block()
        while block is not self._follower:
            if block is None:
                raise FollowerError(
                    f"'{component.name}' is not declared in the follower '{self._follower.name}'."
                )
            family = f"{block.parent_component().local_name}.{family}"
            index = as_tuple(block.index()) + index
            block = block.parent_block()
        return family, index


def lies_in(data: ComponentData, block: BlockData) -> bool:
    while data is not None and data is not block:
        data = data.parent_block()
    return data is block


def referenced_variables(block: BlockData) -> list[tuple[VarData, tuple[Var, Any]]]:
    """The variables from outside that `block` has a Reference to, with its name for each."""
    found: dict[int, tuple[VarData, tuple[Var, Any]]] = {}
    for component in block.component_objects(Var):
        for index, variable in component.items() if component.is_reference() else ():
            if not lies_in(variable, block):
                found.setdefault(id(variable), (variable, (component, index)))
    return list(found.values())


def is_store(block: BlockData) -> bool:
    """Whether this is a follower's block of multipliers."""
    return isinstance(getattr(block, "_kkt_families", None), Families)


def as_index(parts: tuple[Any, ...]) -> Any:
    """As Pyomo and dicts hold it: one part stands alone."""
    return parts if len(parts) > 1 else parts[0]


def as_tuple(index: Any) -> tuple[Any, ...]:
    if index is None:
        return ()
    return index if isinstance(index, tuple) else (index,)


class Families:
    """Fills a block with one component per family and side.

    Members are put straight into the component: Pyomo's checked path costs several times the
    differentiation itself.
    """

    def __init__(self, block: BlockData) -> None:
        self.block = block
        self._components: dict[tuple[str, str | None, bool], Any] = {}

    def _declare(self, key: tuple[str, str | None, bool], component: ComponentBase) -> Any:
        family, side, _ = key
        name = family.replace(".", "_") + (f"_{side}" if side else "")
        if hasattr(self.block, name):
            name = unique_component_name(self.block, name + "_")
        self.block.add_component(name, component)
        self._components[key] = component
        return component

    def variable(self, family: str, side: str | None, index: Any, domain: Any) -> Any:
        """The variable of this place, made at the first request."""
        key = (family, side, index is None)
        component = self._components.get(key)
        if component is None:
            fresh = Var(domain=domain) if index is None else Var(AnyIndex, dense=False)
            component = self._declare(key, fresh)
        member = component._data.get(index)
        if member is None:
            member = component._data[index] = VarData(component)
            member._index = index
        member._domain = domain
        return member

    def existing(self, family: str, side: str | None, index: Any) -> VarData | None:
        component = self._components.get((family, side, index is None))
        return None if component is None else component._data.get(index)

    def add_constraint(self, family: str, side: str | None, index: Any, relation: Expr) -> None:
        key = (family, side, index is None)
        if index is None:
            self._declare(key, Constraint(expr=relation))
            return
        component = self._components.get(key)
        if component is None:
            component = self._declare(key, Constraint(AnyIndex))
        member = component._data[index] = ConstraintData(relation, component)
        member._index = index


def new_families(parent: BlockData, name: str) -> Families:
    parent.add_component(name, Block(concrete=True))
    return Families(parent.component(name))

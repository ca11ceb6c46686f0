"""Finding what a block holds, and refusing a follower that has no KKT form."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pyomo.core import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, Component, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from kkt.errors import FollowerError
from kkt.families import is_store, lies_in, referenced_variables

# Pyomo leaves these active or not as it likes; until discretised, they state a condition.
_UNDISCRETISED = ("DerivativeVar", "Integral")


@dataclass(frozen=True)
class Contents:
    """The variables of a block, and its active components."""

    variables: list[VarData] = field(default_factory=list)
    fixed: list[VarData] = field(default_factory=list)
    constraints: list[ConstraintData] = field(default_factory=list)
    objectives: list[ObjectiveData] = field(default_factory=list)
    suffixes: list[Suffix] = field(default_factory=list)
    stores: list[BlockData] = field(default_factory=list)
    """The blocks of multipliers that `kkt.multiplier` has attached."""
    others: list[ComponentData] = field(default_factory=list)
    """What states a condition in any other way, such as an SOS constraint or a disjunction."""


def contents_of(block: BlockData, skip: frozenset[int] = frozenset()) -> Contents:
    """What `block` holds at any depth, in order of declaration, without the blocks in `skip`."""
    found = Contents()
    seen = set(skip)

    def unseen(component: Component) -> list[ComponentData]:
        members = [m for m in _members(component) if m.active and id(m) not in seen]
        seen.update(map(id, members))
        return members

    def visit_blocks(current: BlockData, component: Block, active: bool) -> None:
        for member in component.values():
            is_active = active and member.active
            if member.parent_block() is not current:
                if is_active and not lies_in(member, block):
                    raise FollowerError(
                        f"'{component.name}' is a Reference to the block '{member.name}', which "
                        f"lies outside '{block.name}'. Declare that block where it belongs."
                    )
            elif is_store(member):
                found.stores.append(member)
            elif id(member) not in skip:
                if is_active and (component.ctype is not Block or _hides_a_condition(member)):
                    found.others.append(member)
                visit(member, is_active)

    def visit(current: BlockData, active: bool) -> None:
        for component in current.component_objects(descend_into=False):
            ctype = component.ctype
            if ctype is Var:
                # A Reference is another name for variables that are declared elsewhere.
                for variable in () if component.is_reference() else component.values():
                    (found.fixed if variable.fixed else found.variables).append(variable)
            elif isinstance(component, Block):
                visit_blocks(current, component, active)
            elif active and ctype.__name__ in _UNDISCRETISED:
                found.others.append(component)
            elif active and isinstance(component, ActiveComponent) and component.active:
                if ctype is Constraint:
                    found.constraints.extend(unseen(component))
                elif ctype is Objective:
                    found.objectives.extend(unseen(component))
                elif ctype is Suffix:
                    found.suffixes.append(component)
                else:
                    found.others.extend(unseen(component))

    visit(block, True)
    for suffix in found.suffixes:
        if suffix.local_name == "sosno" and suffix.export_enabled() and len(suffix):
            raise FollowerError(
                f"The Suffix '{suffix.name}' declares ordered sets. Use SOSConstraint for them."
            )
    return found


def _members(component: Component) -> Iterator[ComponentData]:
    return iter(component.values() if component.is_indexed() else [component])


def _hides_a_condition(block: BlockData) -> bool:
    """`mpec.standard_form` and `mpec.nl` leave a complementarity as a mark on a constraint."""
    row = block.component("c")
    is_marked = hasattr(row, "_complementarity_type") or hasattr(row, "_complementarity")
    return is_marked and row.active


def kind_of(component: ComponentData) -> str:
    """The name of its type, for a message."""
    return "Complementarity" if component.ctype is Block else component.ctype.__name__


def follower_contents(follower: BlockData) -> Contents:
    """With one objective, and nothing but constraints beside it. Its variables may be integer."""
    contents = contents_of(follower)
    if len(contents.objectives) != 1:
        names = ", ".join(f"'{objective.name}'" for objective in contents.objectives)
        raise FollowerError(
            f"The follower '{follower.name}' needs exactly one active objective; it has "
            f"{len(contents.objectives)}{': ' if names else ''}{names}."
        )
    for component in contents.others[:1]:
        raise FollowerError(
            f"'{component.name}' is a {kind_of(component)}. KKT conditions need a follower "
            "made of smooth constraints on continuous variables. bilevel.solve also takes linear "
            "constraints on binaries, such as gdp.bigm makes of a disjunction."
        )
    if not contents.variables and not contents.fixed:
        for variable, _ in referenced_variables(follower):
            (contents.fixed if variable.fixed else contents.variables).append(variable)
    if not contents.variables and not contents.fixed:
        raise FollowerError(
            f"The follower '{follower.name}' has no variable. Its decisions are the variables "
            "that are declared inside its block; all others are the leader's."
        )
    return contents


def refuse_discrete(variables: list[VarData]) -> None:
    by_domain = {id(variable.domain): variable for variable in reversed(variables)}
    for variable in by_domain.values():
        if not variable.is_continuous():
            raise FollowerError(
                f"The follower variable '{variable.name}' is integer or discrete (domain "
                f"{variable.domain}). KKT conditions hold only for continuous variables: fix it, "
                "relax it, or declare it outside the follower to make it the leader's."
            )

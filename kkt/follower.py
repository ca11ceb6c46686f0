"""Finding a follower's variables, constraints and objective, and refusing what has no KKT form."""

from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.component import ActiveComponent

from kkt.errors import FollowerError
from kkt.multipliers import is_store

_UNDERSTOOD = (Block, Constraint, Objective, Suffix)


@dataclass(frozen=True)
class Contents:
    """The unfixed variables of a block and its active constraints and objectives."""

    variables: list[Any]
    constraints: list[Any]
    objectives: list[Any]
    unsupported: list[Any]
    """Active components of other kinds, such as SOS constraints and disjunctions."""


def contents_of(block: Any, skip: frozenset[int] = frozenset()) -> Contents:
    """What `block` holds at any depth, in order of declaration, without the blocks in `skip`."""
    found = Contents([], [], [], [])
    seen = set(skip)

    def unseen(component: Any) -> list[Any]:
        members = [m for m in component.values() if m.active and id(m) not in seen]
        seen.update(map(id, members))
        return members

    def visit(current: Any, active: bool) -> None:
        for component in current.component_objects(descend_into=False):
            ctype = component.ctype
            if ctype is Var:
                # A Reference is another name for variables that are declared elsewhere.
                if not component.is_reference():
                    found.variables.extend(v for v in component.values() if not v.fixed)
            elif ctype is Block:
                for member in component.values():
                    declared_here = member.parent_block() is current
                    if declared_here and id(member) not in skip and not is_store(member):
                        visit(member, active and member.active)
            elif active and isinstance(component, ActiveComponent) and component.active:
                if ctype is Constraint:
                    found.constraints.extend(unseen(component))
                elif ctype is Objective:
                    found.objectives.extend(unseen(component))
                elif ctype not in _UNDERSTOOD:
                    found.unsupported.extend(unseen(component))

    visit(block, True)
    return found


def read_follower(follower: Any) -> Contents:
    contents = contents_of(follower)
    if len(contents.objectives) != 1:
        names = ", ".join(f"'{objective.name}'" for objective in contents.objectives)
        raise FollowerError(
            f"The follower '{follower.name}' needs exactly one active objective; it has "
            f"{len(contents.objectives)}{': ' if names else ''}{names}."
        )
    for component in contents.unsupported[:1]:
        raise FollowerError(
            f"'{component.name}' is a {component.ctype.__name__}. KKT conditions need a follower "
            "made of smooth constraints on continuous variables."
        )
    by_domain = {id(variable.domain): variable for variable in reversed(contents.variables)}
    for variable in by_domain.values():
        if not variable.is_continuous():
            raise FollowerError(
                f"The follower variable '{variable.name}' is integer or discrete (domain "
                f"{variable.domain}). KKT conditions hold only for continuous variables: fix it, "
                "relax it, or declare it outside the follower to make it the leader's."
            )
    return contents

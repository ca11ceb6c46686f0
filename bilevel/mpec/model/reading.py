"""What the user's model says, level by level. Each component is honoured, or refused by name."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pyomo.core import SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from bilevel.errors import InputError, listed
from bilevel.mpec.model.complementarity import Restated, SpecialOrderedSet, restate
from bilevel.tolerances import FIXED_OUTSIDE
from kkt.errors import FollowerError
from kkt.families import lies_in, referenced_variables
from kkt.follower import Contents, contents_of, follower_contents, kind_of
from kkt.walk import variables_in


class RefusedFollowerError(InputError, FollowerError):
    """A refusal by `kkt` during a solve, which can be caught as either."""


@contextmanager
def refusing() -> Iterator[None]:
    try:
        yield
    except FollowerError as error:
        raise RefusedFollowerError(str(error)) from None


@dataclass(frozen=True, eq=False)
class Level:
    """The leader or one follower: its unfixed variables, active constraints and objective."""

    block: BlockData
    variables: list[VarData]
    constraints: list[ConstraintData]
    objective: ObjectiveData

    @property
    def has_integers(self) -> bool:
        by_domain = {id(variable.domain): variable for variable in self.variables}
        return not all(variable.is_continuous() for variable in by_domain.values())


@dataclass(frozen=True, eq=False)
class BilevelModel:
    """An unfixed variable that no level lists is a multiplier, or belongs to another model.

    Attributes:
        ordered_sets: the leader's, with those that stand for its complementarity conditions.
        suffixes: the active import Suffixes.
        notes: what the user should know about how the model was read.
    """

    leader: Level
    ordered_sets: list[SpecialOrderedSet]
    followers: list[Level]
    suffixes: list[Suffix]
    notes: list[str]
    restated: list[Restated]


def read_model(model: object, followers: object) -> BilevelModel:
    """Cheap, since it does not expand expressions. Followers may have integer variables."""
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise InputError(f"model must be a concrete Pyomo model, not {type(model).__name__}.")
    blocks = _follower_blocks(model, followers)
    with refusing():
        lower = [follower_contents(block) for block in blocks]
        upper = contents_of(model, skip=frozenset(map(id, blocks)))
    if len(upper.objectives) != 1:
        names = "".join(f", '{objective.name}'" for objective in upper.objectives)
        raise InputError(
            "The leader needs exactly one active objective outside the followers; "
            f"found {len(upper.objectives)}{names}. Is every follower listed in followers=?"
        )
    for contents in (upper, *lower):
        for variable in contents.fixed:
            _check_fixed(variable)
    levels = [
        Level(block, contents.variables, contents.constraints, contents.objectives[0])
        for block, contents in zip(blocks, lower, strict=True)
    ]
    theirs = _followers_variables(levels)
    sets, restated = _other_conditions(upper)
    # `mpec.nl` leaves a constraint `c` whose limits only its own file format can read.
    marks = {id(c.component("c")) for c in upper.others if isinstance(c, BlockData)}
    leader = Level(
        model,
        [v for v in upper.variables if id(v) not in theirs]
        + [v for one in restated for v in one.variables],
        [c for c in upper.constraints if id(c) not in marks]
        + [c for one in restated for c in one.constraints],
        upper.objectives[0],
    )
    suffixes = [s for contents in (upper, *lower) for s in contents.suffixes if s.import_enabled()]
    notes = [note for level in levels for note in _notes_on_references(level)]
    return BilevelModel(leader, sets, levels, suffixes, notes, restated)


def _follower_blocks(model: BlockData, followers: object) -> list[BlockData]:
    if hasattr(followers, "ctype"):
        followers = [followers]
    if isinstance(followers, str) or not isinstance(followers, Iterable):
        raise InputError(f"followers must be a list of Pyomo blocks, not {followers!r}.")
    blocks: dict[int, BlockData] = {}
    for given in followers:
        is_component = hasattr(given, "ctype")
        for block in given.values() if is_component and given.is_indexed() else [given]:
            if not isinstance(block, BlockData):
                shown = f"'{given.name}'" if is_component else repr(given)
                raise InputError(f"A follower is a Pyomo Block, not {shown}.")
            if id(block) in blocks:
                raise InputError(f"The follower '{block.name}' is listed twice.")
            blocks[id(block)] = block
    if not blocks:
        raise InputError("followers is empty. List the blocks that are the lower level.")
    for block in blocks.values():
        inner = block
        while inner is block or inner is not model:
            outer = inner.parent_block()
            if outer is None:
                raise InputError(f"The follower '{block.name}' is not a block inside the model.")
            if id(outer) in blocks:
                raise InputError(
                    f"The follower '{block.name}' lies inside the follower '{outer.name}'. "
                    "Only two levels are supported."
                )
            if not inner.active:
                raise InputError(f"The follower '{block.name}' is deactivated.")
            inner = outer
    return list(blocks.values())


def _check_fixed(variable: VarData) -> None:
    value = variable.value
    if value is None:
        return  # An error only where it is used.
    lower, upper = variable.bounds
    room = FIXED_OUTSIDE * max(abs(value), abs(lower or 0.0), abs(upper or 0.0), 1e-3)
    if (lower is not None and value < lower - room) or (upper is not None and value > upper + room):
        raise InputError(
            f"'{variable.name}' is fixed at {value:g}, outside its bounds ({lower}, {upper}). "
            "Change the value or the bounds."
        )
    if not variable.is_continuous():
        whole = variable.is_integer() and abs(value - round(value)) <= FIXED_OUTSIDE
        if not whole and value not in variable.domain:
            raise InputError(
                f"'{variable.name}' is fixed at {value:g}, outside its domain {variable.domain}."
            )


def _followers_variables(levels: list[Level]) -> set[int]:
    owners: dict[int, Level] = {}
    for level in levels:
        for variable in level.variables:
            if (first := owners.setdefault(id(variable), level)) is not level:
                raise InputError(
                    f"'{variable.name}' is a decision of both '{first.block.name}' and "
                    f"'{level.block.name}'. Declare each follower's variables inside its block."
                )
    return set(owners)


def _other_conditions(leader: Contents) -> tuple[list[SpecialOrderedSet], list[Restated]]:
    sets, restated = [], []
    for component in leader.others:
        if kind_of(component) == "Complementarity" and hasattr(component, "_args"):
            restated.append(restate(component))
            sets += restated[-1].ordered_sets
        elif component.ctype is SOSConstraint and component.level <= 2:
            members = [v for v, _ in sorted(component.get_items(), key=lambda item: item[1])]
            sets.append(SpecialOrderedSet(component.name, members, component.level))
        else:
            raise InputError(
                f"'{component.name}' is a {kind_of(component)}, which the leader cannot "
                "have. Transform it to constraints, binaries or SOS of level 1 or 2 first."
            )
    return sets, restated


def _has_parameters(level: Level) -> bool:
    own = set(map(id, level.variables))
    used = (variables_in(part.expr) for part in (level.objective, *level.constraints))
    return any(key not in own and not v.fixed for found in used for key, v in found.items())


def _notes_on_references(level: Level) -> Iterator[str]:
    """A Reference may name a decision or a parameter, so say which it was taken for."""
    outside = [v for v, _ in referenced_variables(level.block) if not v.fixed]
    if not outside:
        return
    names, follower = listed([f"'{v.name}'" for v in outside]), f"'{level.block.name}'"
    if level.variables and not lies_in(level.variables[0], level.block):
        if len({id(v.parent_component()) for v in outside}) > 1 and not _has_parameters(level):
            raise InputError(
                f"The follower {follower} has a Reference to every variable that it uses: {names}. "
                "Declare those that it decides inside its block."
            )
        yield f"{follower} declares no variable, so it decides its References: {names}."
    else:
        yield f"{follower} does not decide {names}: a Reference does not move a variable into it."

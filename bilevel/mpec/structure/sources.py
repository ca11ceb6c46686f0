"""Each follower as a function of its parameters: the one that it offers, or one read from it."""

from dataclasses import dataclass, field, replace

import kkt
from bilevel.mpec.model.reading import Level
from bilevel.mpec.parametric.follower import QuadraticFollower
from bilevel.mpec.structure.parameters import Parameter
from kkt.annotations import annotations_of
from kkt.deadline import check_deadline
from kkt.parametric import ParametricFollower

_FEW_LIMITS = 40
"""Up to this many in all, followers with no solver of their own are left to the general route."""


class NoStructureError(Exception):
    """The model is one for the general route."""


@dataclass(eq=False)
class Source:
    """A follower in the user's model. `outputs` maps a column to its place in `offered`.

    For a part of a follower, `level` has its own variables and rows, and the objective of `whole`.
    """

    level: Level
    offered: ParametricFollower
    outputs: dict[int, int] = field(default_factory=dict)
    parameters: list[Parameter] = field(default_factory=list)
    whole: Level | None = None


def sources_of(levels: list[Level]) -> list[Source]:
    attached = [annotations_of(level.block).uncopied.direct_solve for level in levels]
    limits = sum(len(level.constraints) + len(level.variables) for level in levels)
    if limits <= _FEW_LIMITS and not any(isinstance(one, ParametricFollower) for one in attached):
        raise NoStructureError
    sources = []
    for level, offered in zip(levels, attached, strict=True):
        check_deadline()
        if isinstance(offered, ParametricFollower) and offered.is_intact():
            sources += _parts(level, offered) or [Source(level, offered)]
            continue
        is_users = offered is not None and not isinstance(offered, ParametricFollower)
        quadratic = None if is_users else QuadraticFollower.of(kkt.derive(level.block))
        if quadratic is None:
            raise NoStructureError
        sources.append(Source(level, quadratic))
    return sources


def _parts(level: Level, offered: ParametricFollower) -> list[Source]:
    unfixed, found = set(map(id, level.variables)), []
    for part, constraints in offered.parts():
        variables = [one for one in part.variables() if id(one) in unfixed]
        found.append(
            Source(
                replace(level, variables=variables, constraints=list(constraints)),
                part,
                whole=level,
            )
        )
    return found

"""The user's modes and Ms, matched to the followers' pairs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bilevel.errors import InputError
from bilevel.mpec.model.problem import Follower, Limit, Problem
from bilevel.mpec.model.settings import Settings, check_choice, check_number

GivenM = tuple[float | None, float | None]
"""The M of a slack and of a multiplier; None is left to be derived."""


@dataclass(frozen=True)
class Options:
    """`modes` and `big_ms` are by multiplier column, and hold only what the user gave."""

    mode: str
    solver: str
    modes: dict[int, str]
    big_ms: dict[int, GivenM]


def read_options(problem: Problem, settings: Settings) -> Options:
    mode, solver, big_m, modes = settings.mode, settings.solver, settings.big_m, settings.modes
    if isinstance(big_m, Real | str) or (isinstance(big_m, tuple) and _is_one_m(big_m)):
        _read_m(big_m)
        big_m = [(follower.system.follower, big_m) for follower in problem.followers]
    chosen = {}
    for follower, limit, key, value in _by_pair(problem, "modes", modes):
        whole = ("strong_duality",) if _is_whole(key, follower) else ()
        check_choice(f"The mode of '{key.name}'", value, ("sos1", "big_m", *whole))
        chosen[limit.multiplier] = value
    if chosen and mode == "nlp":
        raise InputError("mode='nlp' relaxes every pair, so it cannot be combined with modes=.")
    given = {k.multiplier: _read_m(value) for _, k, _, value in _by_pair(problem, "big_m", big_m)}
    return Options(mode, solver, chosen, given)


def _is_whole(key: Any, follower: Follower) -> bool:
    block = follower.system.follower
    return key is block or key is block.parent_component()


def _is_one_m(value: tuple[Any, ...]) -> bool:
    return not any(isinstance(part, tuple | list) for part in value)


def _read_m(value: Any) -> GivenM:
    both = isinstance(value, tuple | list) and len(value) == 2
    slack, multiplier = value if both else (value, value)
    for part in (slack, multiplier):
        if part is not None:
            check_number("big_m", part, positive=True)
    return slack, multiplier


def _by_pair(problem: Problem, name: str, given: Any) -> Iterator[tuple[Follower, Limit, Any, Any]]:
    """Each pair that `given` covers, with the nearest key above it and that key's value."""
    if given is None:
        return
    try:
        entries = list(given.items() if isinstance(given, Mapping) else given)
        values = {id(key): value for key, value in entries}
    except (TypeError, ValueError):
        raise InputError(f"{name} must map follower components to values; got {given!r}.") from None
    matched: set[int] = set()
    for follower in problem.followers:
        for limit in follower.limits:
            keys = [key for key in _lineage(limit.source) if id(key) in values]
            if keys and not limit.equality:
                matched.update(map(id, keys))
                yield follower, limit, keys[0], values[id(keys[0])]
    for key, _ in entries:
        if id(key) not in matched and not any(_is_whole(key, f) for f in problem.followers):
            raise InputError(
                f"{name} names '{key}', which is not an inequality, a bounded variable or a block "
                "of a follower."
            )


def _lineage(data: Any) -> Iterator[Any]:
    while data is not None:
        yield data
        yield data.parent_component()
        data = data.parent_block()

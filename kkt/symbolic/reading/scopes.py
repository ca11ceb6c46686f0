"""The loops and branches that a rule is in, while it runs with symbols for its indices.

A loop over a set runs once for each way through its body, with a new index each time. The data
say which ways there are: a branch that no member takes is never entered.
"""

import dis
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from types import FrameType
from typing import Any

from kkt.symbolic.algebra.nodes import Condition, Domain, Node, free_indices, opposite
from kkt.symbolic.algebra.values import Binding, holds, members
from kkt.symbolic.reading.components import NoFormulaError

_MOST_WAYS = 12
"""Beyond so many cases a formula is no easier to read than its rows."""


@dataclass(eq=False)
class Scope:
    """One way through a loop's body, or through the whole rule.

    Attributes:
        bindings: the values of this scope's indices, and of those outside, that go this way.
        forced: the answers to give, so as to reach a way that has not been taken yet.
    """

    parent: "Scope | None"
    domain: Domain
    bindings: list[Binding]
    forced: list[bool] = field(default_factory=list)
    answers: list[bool] = field(default_factory=list)
    is_open: bool = True


class Scopes:
    def __init__(self) -> None:
        self.current = Scope(None, Domain(), [{}])

    def ways(self, make_domain: Callable[[], Domain], bindings: list[Binding]) -> Iterator[Scope]:
        outer = self.current
        forced: list[bool] = []
        for _ in range(_MOST_WAYS):
            domain = make_domain()
            inside = [each for binding in bindings for each in members(domain, binding)]
            if not inside:
                return
            scope = self.current = Scope(outer, domain, inside, forced)
            try:
                yield scope
            finally:
                scope.is_open, self.current = False, outer
            forced = list(scope.answers)
            while forced and not forced[-1]:
                forced.pop()
            if not forced:
                return
            forced[-1] = False
        raise NoFormulaError(f"it has more than {_MOST_WAYS} cases")

    def decide(self, condition: Condition) -> bool:
        """The answer to an `if`: yes the first time, and no on a later way through."""
        scope = self.current
        keys, distinct = projected(scope.bindings, condition)
        known = {key: holds(condition, binding) for key, binding in distinct.items()}
        truths = [known[key] for key in keys]
        if all(truths) or not any(truths):
            answer = truths[0]
            # A filter is worth showing even where these data pass it. The way out of one is not.
            if not answer or not free_indices(condition) & set(scope.domain.indices):
                return answer
        else:
            at = len(scope.answers)
            answer = scope.forced[at] if at < len(scope.forced) else True
            scope.answers.append(answer)
        scope.domain = scope.domain.where(condition if answer else opposite(condition))
        scope.bindings = [
            b for b, true in zip(scope.bindings, truths, strict=True) if true == answer
        ]
        return answer


def projected(bindings: list[Binding], node: Node) -> tuple[list[Any], dict[Any, Binding]]:
    """What each binding says of the indices of `node`, and one binding for each such key."""
    indices = free_indices(node)
    keys = list(map(itemgetter(*indices), bindings)) if indices else [()] * len(bindings)
    return keys, dict(zip(keys, bindings, strict=True))


def targets() -> tuple[bool, list[str]]:
    """Whether the rule is unpacking, not looping, and the names that it gives to what it gets."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    is_unpacking = False
    names: list[str] = []
    for step in dis.get_instructions(frame.f_code) if frame else ():
        if frame and step.offset <= frame.f_lasti:
            is_unpacking = step.opname == "UNPACK_SEQUENCE"
        elif step.opname.startswith(("STORE_FAST", "STORE_DEREF")):
            stored = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            names += stored[: step.opname.count("STORE")]
            if "LOAD" in step.opname:
                break
        elif step.opname not in ("UNPACK_SEQUENCE", "EXTENDED_ARG"):
            break
    return is_unpacking, names
